"use strict";
const cases = JSON.parse(document.getElementById("data").textContent);
const [caseBox, leftBox, rightBox, modeBox, wipe, canvas, readout] =
  ["case", "left", "right", "mode", "wipe", "view", "status"].map((id) => document.getElementById(id));
const pen = canvas.getContext("2d");
const FULL_DIFFERENCE = 32, MOST_ZOOM = 64;
// The picture's point at the middle of each pane, and screen pixels per picture pixel.
const view = { x: 0, y: 0, zoom: 1 };
let left, right, difference;

async function load(source) {
  const image = new Image();
  image.src = source;
  await image.decode();
  const plane = Object.assign(document.createElement("canvas"), { width: image.width, height: image.height });
  plane.getContext("2d").drawImage(image, 0, 0);
  return plane;
}

function differenceOf(a, b) {
  const plane = Object.assign(document.createElement("canvas"), { width: a.width, height: a.height });
  const [first, second] = [a, b].map((p) => p.getContext("2d").getImageData(0, 0, a.width, a.height));
  const values = first.data;
  for (let at = 0; at < values.length; at += 4) {
    let gap = 0;
    for (let band = 0; band < 3; band++) gap = Math.max(gap, Math.abs(values[at + band] - second.data[at + band]));
    for (let band = 0; band < 3; band++) values[at + band] = 255 * (3 * gap / FULL_DIFFERENCE - band);
  }
  plane.getContext("2d").putImageData(first, 0, 0);
  return plane;
}

const paneWidth = () => canvas.clientWidth / (modeBox.value === "side" ? 2 : 1);

function paint(plane, middle, from, to) {
  pen.save();
  pen.beginPath();
  pen.rect(from, 0, to - from, canvas.clientHeight);
  pen.clip();
  pen.imageSmoothingEnabled = view.zoom < 1;
  pen.translate(middle, canvas.clientHeight / 2);
  pen.scale(view.zoom, view.zoom);
  pen.drawImage(plane, -view.x, -view.y);
  pen.restore();
}

function tag(text, atRight) {
  const width = pen.measureText(text).width + 16, x = atRight ? canvas.clientWidth - width - 10 : 10;
  pen.fillStyle = "#000b";
  pen.fillRect(x, 10, width, 26);
  pen.fillStyle = "white";
  pen.fillText(text, x + 8, 28);
}

function draw() {
  if (!left) return;
  const width = canvas.clientWidth, side = modeBox.value === "side";
  const [leftName, rightName] = [leftBox, rightBox].map((box) => box.selectedOptions[0].text);
  canvas.width = width * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "600 14px system-ui, sans-serif";
  wipe.disabled = modeBox.value !== "wipe";
  readout.textContent = `${Math.round(100 * view.zoom)}% at ${Math.round(view.x)}, ${Math.round(view.y)}`;
  if (modeBox.value === "difference") {
    paint(difference ??= differenceOf(left, right), width / 2, 0, width);
    return tag(`|${leftName} − ${rightName}|`, false);
  }
  const split = width * (side ? 0.5 : wipe.value / 100);
  paint(left, width * (side ? 0.25 : 0.5), 0, split);
  paint(right, width * (side ? 0.75 : 0.5), split, width);
  pen.fillStyle = "white";
  pen.fillRect(split - 1, 0, 2, canvas.clientHeight);
  tag(leftName, false);
  tag(rightName, true);
}

function fit() {
  const zoom = Math.min(paneWidth() / left.width, canvas.clientHeight / left.height);
  Object.assign(view, { x: left.width / 2, y: left.height / 2, zoom });
  draw();
}

function move(dx, dy) {
  view.x = Math.min(Math.max(view.x + dx / view.zoom, 0), left.width);
  view.y = Math.min(Math.max(view.y + dy / view.zoom, 0), left.height);
  draw();
}

// The point (dx, dy) from the pane's middle stays where it is.
function zoomBy(factor, dx = 0, dy = 0) {
  const before = view.zoom;
  view.zoom = Math.min(Math.max(before * factor, 0.05), MOST_ZOOM);
  move(dx * (view.zoom / before - 1), dy * (view.zoom / before - 1));
}

async function show() {
  const { pictures, previews } = cases[caseBox.selectedIndex], before = left;
  [left, right] = await Promise.all([leftBox, rightBox].map((box) => load(pictures[box.selectedIndex].source)));
  difference = undefined;
  for (const figure of document.querySelectorAll(".previews figure")) {
    const source = previews[figure.parentElement.dataset.variant][figure.dataset.node];
    figure.hidden = !source;
    if (source) figure.firstElementChild.src = source;
  }
  if (before?.width === left.width && before.height === left.height) draw(); else fit();
}

function slide(step) {
  wipe.value = Number(wipe.value) + step;
  draw();
}

const keys = {
  ArrowLeft: () => move(-60, 0), ArrowRight: () => move(60, 0), ArrowUp: () => move(0, -60), ArrowDown: () => move(0, 60),
  "+": () => zoomBy(2), "=": () => zoomBy(2), "-": () => zoomBy(0.5), 0: fit, "[": () => slide(-5), "]": () => slide(5),
  v: () => { modeBox.selectedIndex = (modeBox.selectedIndex + 1) % modeBox.length; draw(); },
};
canvas.onkeydown = (event) => {
  if (!keys[event.key] || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  keys[event.key]();
};
canvas.onwheel = (event) => {
  event.preventDefault();
  zoomBy(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX % paneWidth() - paneWidth() / 2, event.offsetY - canvas.clientHeight / 2);
};
canvas.onpointerdown = (event) => {
  const onWipe = modeBox.value === "wipe" && Math.abs(event.offsetX - canvas.clientWidth * wipe.value / 100) < 14;
  canvas.setPointerCapture(event.pointerId);
  canvas.onpointermove = (drag) => onWipe ? slide(100 * drag.offsetX / canvas.clientWidth - wipe.value) : move(-drag.movementX, -drag.movementY);
};
canvas.onpointerup = canvas.onpointercancel = () => { canvas.onpointermove = null; };
document.getElementById("closer").onclick = keys["+"];
document.getElementById("further").onclick = keys["-"];
document.getElementById("fit").onclick = fit;
caseBox.onchange = leftBox.onchange = rightBox.onchange = show;
modeBox.onchange = wipe.oninput = window.onresize = draw;

for (const item of cases) caseBox.add(new Option(item.label));
for (const box of [leftBox, rightBox]) for (const picture of cases[0].pictures) box.add(new Option(picture.label));
rightBox.selectedIndex = 1;
show();
