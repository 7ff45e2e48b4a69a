// Converts between the time of day, which the person reads and types, and a part's seconds, which are stored.
// A part is one recording of the night, as `NightAxis.describe` gives it.

const DAY_S = 86400;
const ROUNDING_S = 0.1;
let parts = [];

export const setParts = (described) => (parts = described);
export const allParts = () => parts;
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

// The part and the second at a typed time of day. When summer time ends an hour comes twice, so `near` decides.
export function momentOf(text, near, among = parts) {
  const seconds = secondsOfDay(text);
  const moments = among.flatMap((part) =>
    part.origins.flatMap(([, origin]) =>
      [-1, 0, 1]
        .map((days) => withinDay(seconds - origin) + days * DAY_S)
        .filter((elapsed) => originAt(part, elapsed) === origin)
        .map((elapsed) => ({ part, t: Math.round(100 * signalTime(part, elapsed)) / 100 }))
        .filter(({ t }) => t > part.first - ROUNDING_S && t < part.last + ROUNDING_S),
    ),
  );
  if (!moments.length) {
    const extents = among.map((part) => `${timeOfDay(part, part.first)} to ${timeOfDay(part, part.last)}`);
    throw new Error(`${text} is outside the recording, which is from ${extents.join(" and ")}.`);
  }
  const distance = ({ part, t }) => (part.name === near.part ? Math.abs(t - near.t) : 2 * DAY_S);
  const { part, t } = moments.sort((a, b) => distance(a) - distance(b))[0];
  return { part, t: Math.max(part.first, Math.min(t, part.last)) };
}

// The part and the second nearest to a place on the whole night's axis.
export function momentAt(place) {
  const moments = parts.map((part) => {
    const t = signalTime(part, place - part.offset);
    return { part, t, outside: Math.max(part.first - t, t - part.last) };
  });
  return moments.sort((a, b) => a.outside - b.outside)[0];
}
