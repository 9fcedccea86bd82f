// Numbers, times and IDs as people read them.

const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const whole = (number) => Math.round(number).toLocaleString("en");
export const compact = (number) => (number < 100_000 ? whole(number) : COMPACT.format(number));
export const counted = (count, one, many = `${one}s`) => `${compact(count)} ${count === 1 ? one : many}`;

export const significant = (number) => String(Number(number.toPrecision(4)));

export function duration(seconds) {
  const [scale, unit] = seconds >= 1 ? [1, "s"] : seconds >= 1e-3 ? [1e3, "ms"] : [1e6, "µs"];
  return `${Number((seconds * scale).toPrecision(3))} ${unit}`;
}

export function moment(timeUs) {
  const date = new Date(Number(timeUs) / 1000);
  return Number.isNaN(date.getTime()) ? `${timeUs} µs` : date.toISOString().replace("T", " ").replace(/\.\d+Z/, " UTC");
}

/** In two parts. A time that no date can show has only the first. */
export function dayAndTime(timeUs) {
  const [day, time] = moment(timeUs).split(" ");
  return time === "µs" ? [`${Number(timeUs).toExponential(1)} µs`, ""] : [day, time];
}

/** The least and the greatest of some times, which come as text if they are beyond 53 bits. */
export function extremes(timesUs) {
  const sorted = timesUs.toSorted((a, b) => Number(a) - Number(b));
  return [sorted[0], sorted.at(-1)];
}

/** The days of the oldest and the newest time, with their times of day if the days are the same. */
export function periodEnds(timesUs) {
  const [oldest, newest] = extremes(timesUs).map(dayAndTime);
  return oldest[0] === newest[0] ? [oldest.join(" "), newest[1] || newest[0]] : [oldest[0], newest[0]];
}

export const period = (timesUs) => (timesUs.length > 1 ? periodEnds(timesUs).join(" to ") : periodEnds(timesUs)[0]);

export function gap(fromUs, toUs) {
  const seconds = Number(BigInt(toUs) - BigInt(fromUs)) / 1e6;
  const size = Math.abs(seconds);
  const [scale, unit] = [[86_400, "d"], [3600, "h"], [60, "min"]].find(([each]) => size >= each) ?? [];
  const text = scale ? `${Number((size / scale).toPrecision(3))} ${unit}` : duration(size);
  return seconds ? `${text} ${seconds > 0 ? "later" : "earlier"}` : "the same time";
}

/** Long numbers often differ only in their last digits, so those stay. */
export function shortenedId(id, length) {
  if (id.length <= length || !/^-?\d+$/.test(id)) return shortened(id, length);
  const head = Math.floor((length - 1) / 3);
  return `${id.slice(0, head)}…${id.slice(head + 1 - length)}`;
}

export function shortened(text, length) {
  const characters = [...text];
  return characters.length > length ? `${characters.slice(0, length - 1).join("")}…` : text;
}

export const hopTone = (index) => `tone-${index % 4}`;

export function hopName(hop) {
  return [hop.center_type, hop.edge, hop.neighbor_type].join(hop.direction === "out" ? " → " : " ← ");
}
