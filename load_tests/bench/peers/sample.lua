-- The newest edges of each hop, then the features of each distinct vertex, as one binary string.
-- ARGV: the seed, its type's letter, then for each hop its edge type's letter and its last rank.
-- A member is the neighbor's 9-byte key and the time, so no score has to be printed or parsed.
local call, sub, char, concat = redis.call, string.sub, string.char, table.concat
local seed = ARGV[2] .. struct.pack('<i8', tonumber(ARGV[1]))
local centers, keys, key_count, reached_at = {seed}, {seed}, 1, {[seed] = 0}
local reply, parts = {}, 0

for hop = 3, #ARGV, 2 do
  local edge, last, goes_on, reached = ARGV[hop], ARGV[hop + 1], hop + 2 < #ARGV, {}
  for c = 1, #centers do
    local members = call('ZREVRANGE', edge .. centers[c], '0', last)
    reply[parts + 1], reply[parts + 2], parts = char(#members), concat(members), parts + 2
    for m = 1, #members do
      local key = sub(members[m], 1, 9)
      local at = reached_at[key]
      if at ~= hop then
        reached_at[key] = hop
        if goes_on then reached[#reached + 1] = key end
        if not at then
          key_count = key_count + 1
          keys[key_count] = key
        end
      end
    end
  end
  centers = reached
end

reply[parts + 1] = concat(call('MGET', unpack(keys)))
return concat(reply)
