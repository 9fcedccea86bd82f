// Numbers, times and IDs as people read them.

const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const whole = (number) => Math.round(number).toLocaleString("en");
export const compact = (number) => (number < 100_000 ? whole(number) : COMPACT.format(number));
export const counted = (count, one, many = `${one}s`) => `${compact(count)} ${count === 1 ? one : many}`;

export function duration(seconds) {
  const [scale, unit] = seconds >= 1 ? [1, "s"] : seconds >= 1e-3 ? [1e3, "ms"] : [1e6, "µs"];
  return `${Number((seconds * scale).toPrecision(3))} ${unit}`;
}

export function moment(timeUs) {
  const date = new Date(Number(timeUs) / 1000);
  return Number.isNaN(date.getTime()) ? `${timeUs} µs` : date.toISOString().replace("T", " ").replace(/\.\d+Z/, " UTC");
}

export function shortened(text, length) {
  const characters = [...text];
  return characters.length > length ? `${characters.slice(0, length - 1).join("")}…` : text;
}

export const hopTone = (index) => `tone-${index % 4}`;

export function hopName(hop) {
  return [hop.center_type, hop.edge, hop.neighbor_type].join(hop.direction === "out" ? " → " : " ← ");
}
