// Converts between the time of day, which the person reads and types, and a part's seconds, which are stored.
// A part is one recording of the night, as `describe_clock` gives it.

const DAY_S = 86400;
const ROUNDING_S = 0.1;
let parts = [];

export const setParts = (described) => (parts = described);
// The parts in which the monitor ran.
export const allParts = () => parts.filter((part) => part.offset !== null);
export const partNamed = (name) => parts.find((part) => part.name === name);

function interpolate(x, xs, ys) {
  const after = xs.findIndex((each) => each > x);
  if (after <= 0) return x - xs.at(after) + ys.at(after);
  return ys[after - 1] + ((x - xs[after - 1]) * (ys[after] - ys[after - 1])) / (xs[after] - xs[after - 1]);
}

const elapsedAt = (part, t) => interpolate(t, part.t, part.elapsed);
const signalTime = (part, elapsed) => interpolate(elapsed, part.elapsed, part.t);
const originAt = (part, elapsed) => part.origins.filter(([from]) => from <= elapsed).at(-1)[1];
const withinDay = (seconds) => ((seconds % DAY_S) + DAY_S) % DAY_S;

export function timeOfDay(part, t) {
  const elapsed = elapsedAt(part, t);
  const tenths = Math.round(10 * withinDay(elapsed + originAt(part, elapsed))) % (10 * DAY_S);
  const digits = [tenths / 36000, (tenths / 600) % 60, (tenths / 10) % 60];
  return `${digits.map((value) => String(Math.floor(value)).padStart(2, "0")).join(":")}.${tenths % 10}`;
}

// Takes 22:31, 22:31:12 and 22:31:12.5, also with the dots, commas or spaces of a phone's keypad.
function secondsOfDay(text) {
  const found = /^(\d\d?)[:., ](\d\d)(?:[:., ](\d\d)(?:[.,](\d*))?)?$/.exec(text.trim());
  if (!found || found[1] > 23 || found[2] > 59 || found[3] > 59) {
    throw new Error("Give the time of day as hours, minutes and seconds, such as 23:41:05.");
  }
  return 3600 * found[1] + 60 * found[2] + Number(`${found[3] ?? 0}.${found[4] ?? 0}`);
}

// The seconds by which a moment lies outside its part's recording, or 0.
export const outside = ({ part, t }) => Math.max(part.first - ROUNDING_S - t, t - part.last - ROUNDING_S, 0);

// Every moment of a part, within a day or so, at a typed time of day. When summer time ends, an hour comes twice.
function momentsOf(text, part) {
  const seconds = secondsOfDay(text);
  return part.origins.flatMap(([, origin]) =>
    [-1, 0, 1]
      .map((days) => withinDay(seconds - origin) + days * DAY_S)
      .filter((elapsed) => originAt(part, elapsed) === origin)
      .map((elapsed) => ({ part, t: Math.round(100 * signalTime(part, elapsed)) / 100 })),
  );
}

// The moment at a typed time of day that is nearest to another, in the seconds of that one's part.
export function momentNear(text, { part, t }) {
  return momentsOf(text, part).sort((a, b) => Math.abs(a.t - t) - Math.abs(b.t - t))[0];
}

// The moment at a typed time of day, from noon to noon, in the part that holds it or else in the nearest.
// Of two that are recorded, it is the one nearer to the view `near`.
export function momentOf(text, near) {
  const isTonight = (each) => !outside(each) || (each.t >= each.part.noon && each.t < each.part.noon + DAY_S);
  const distance = ({ part, t }) => (part.name === near.part ? Math.abs(t - near.t) : 2 * DAY_S);
  const moments = parts.flatMap((part) => momentsOf(text, part));
  return moments.sort((a, b) => isTonight(b) - isTonight(a) || outside(a) - outside(b) || distance(a) - distance(b))[0];
}

// The part and the second nearest to a place on the whole night's axis.
export function momentAt(place) {
  const moments = allParts().map((part) => {
    const t = signalTime(part, place - part.offset);
    return { part, t };
  });
  return moments.sort((a, b) => outside(a) - outside(b))[0];
}
