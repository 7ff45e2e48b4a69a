// The live page's two canvases.

const LEFT = 64;
const BOTTOM = 18;
const WINDOW_S = 10;

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`);

function prepare(canvas, height) {
  const ratio = window.devicePixelRatio || 1;
  canvas.style.height = `${height + BOTTOM}px`;
  canvas.width = canvas.clientWidth * ratio;
  canvas.height = (height + BOTTOM) * ratio;
  const pen = canvas.getContext("2d");
  pen.scale(ratio, ratio);
  pen.font = "11px system-ui, sans-serif";
  pen.textBaseline = "middle";
  pen.lineJoin = "round";
  return [pen, canvas.clientWidth - LEFT - 14];
}

function stroke(pen, points, name, width, dashes = []) {
  pen.strokeStyle = colour(name);
  pen.lineWidth = width;
  pen.setLineDash(dashes);
  pen.beginPath();
  for (const [x, y, lifted] of points) lifted ? pen.moveTo(x, y) : pen.lineTo(x, y);
  pen.stroke();
}

function label(pen, text, x, y, align, name = "faint") {
  pen.fillStyle = colour(name);
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

function timeGrid(pen, width, height, parts, write) {
  for (let part = 0; part <= parts; part++) {
    const x = LEFT + width * (1 - part / parts);
    stroke(pen, [[x, 0], [x, height]], "line", 1);
    label(pen, part ? write(part) : "now", x, height + 11, "center");
  }
}

// `behindS` is how long ago the window ended, so that old signal scrolls away and is not taken for new.
export function drawTraces(canvas, shown, rowUv, behindS) {
  const rows = shown?.pairs.length || 4;
  const rowHeight = Math.max(26, Math.min(46, 320 / rows));
  const [pen, width] = prepare(canvas, rows * rowHeight);
  timeGrid(pen, width, rows * rowHeight, 5, (part) => `−${(part * WINDOW_S) / 5} s`);
  shown?.pairs.forEach((pair, row) => {
    const [uv, usable] = [shown.uv[row], shown.usable[row]];
    const middle = (row + 0.5) * rowHeight;
    const x = (i) => LEFT + width * (1 - (behindS + (uv.length - i) / shown.rate_hz) / WINDOW_S);
    const y = (value) => middle - rowHeight * Math.max(-1.5, Math.min(1.5, value / rowUv));
    label(pen, pair, LEFT - 6, middle, "right", usable ? "ink" : "warning");
    pen.save();
    pen.beginPath();
    pen.rect(LEFT, 0, width, rows * rowHeight);
    pen.clip();
    pen.fillStyle = colour("tint");
    shown.influence?.[row].forEach((value, moment, all) => {
      const [left, right] = [moment, moment + 1].map((m) => Math.round(x((m * uv.length) / all.length)));
      pen.globalAlpha = 0.5 * value;
      pen.fillRect(left, row * rowHeight, right - left, rowHeight);
    });
    pen.globalAlpha = usable ? 1 : 0.3;
    stroke(pen, uv.map((value, i) => [x(i), y(value)]), "ink", 0.9);
    pen.restore();
    if (!usable) label(pen, "not scored", LEFT + 6, middle - 9, "left", "warning");
  });
}

export function drawScores(canvas, state) {
  const height = 110;
  const [pen, width] = prepare(canvas, height);
  const y = (score) => 6 + (height - 12) * (1 - score);
  const x = (t) => LEFT + width * (1 - ((state.status?.t ?? 0) - t) / state.history_s);
  timeGrid(pen, width, height, state.history_s / 60, (part) => `−${part} min`);
  for (const score of [0, 0.5, 1]) label(pen, score, LEFT - 6, y(score), "right");
  const threshold = state.thresholds.seizure;
  if (threshold) stroke(pen, [[LEFT, y(threshold)], [LEFT + width, y(threshold)]], "faint", 1, [5, 4]);
  ["seizure", "slow_activity"].forEach((name, index) => {
    const peaks = (state.scores[name] ?? []).filter(([t]) => x(t) >= LEFT);
    const points = peaks.map(([t, score], i) => [x(t), y(score), t - peaks[i - 1]?.[0] > 1]);
    stroke(pen, points, `colour${index}`, 2);
  });
}
