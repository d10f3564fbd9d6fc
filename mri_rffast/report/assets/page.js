// One state, drawn on every picture and control: so it holds across flips and planes, and no
// control can disagree with the picture.
const MAX_ZOOM = 32;
const ZOOM_STEP = 1.5;
// A key pans by this share of the large view.
const PAN_STEP = 0.125;

const one = (selector) => document.querySelector(selector);
const all = (selector, within = document) => [...within.querySelectorAll(selector)];
const clamp = (value, least, most) => Math.min(Math.max(value, least), most);
const rounded = (value) => Number(value.toPrecision(3)).toString();

const [viewer, large, stage, table] = ["#viewer", "#large", "#stage", "#table"].map(one);
const white = Number(viewer.dataset.white);
const views = all(".view");
const rows = views.map((view) => one("#planes tbody").rows[view.dataset.row]);
const worst = views.findIndex((view) => "worst" in view.dataset);
const hasFrames = views.some((view) => view.dataset.series);
const namesOf = (kind) => [...new Set(all(`.view .${kind}`).map((figure) => figure.dataset.name))];
const [layers, overlays] = ["image", "error"].map(namesOf);

// `at` numbers the views. The other three count in units of the value that is white at first;
// the end of the error scale does so as a logarithm.
const sliders = {
  at: one("#slider"),
  width: one("#window"),
  level: one("#level"),
  logRange: one("#range"),
};
const initial = (name) => Number(sliders[name].defaultValue);
// x and y are how far the picture is moved, as shares of its sides.
const RESET = {
  width: initial("width"),
  level: initial("level"),
  logRange: initial("logRange"),
  overlay: null,
  zoom: 1,
  x: 0,
  y: 0,
};
// The large view shows the image `layer`, or alone the error of it that is called `error`.
const state = { at: initial("at"), layer: "Result", error: null, ...RESET };

const errorRange = () => 10 ** state.logRange;

function change(changes = {}) {
  Object.assign(state, changes);
  for (const [name, slider] of Object.entries(sliders)) {
    slider.value = state[name] = clamp(state[name], Number(slider.min), Number(slider.max));
  }
  drawView();
  drawZoom();
  drawScales();
}

function drawView() {
  const view = views[state.at];
  views.forEach((other, at) => {
    other.hidden = other !== view;
    rows[at].ariaCurrent = other === view ? "true" : null;
  });
  one("#position").textContent = view.dataset.title;
  const figures = all("figure", view);
  const find = (name, of) => figures.find(({ dataset }) => dataset.name === name && dataset.of === of);
  // A plane without samples has only its empty result.
  const image = find(state.layer) ?? find("Result");
  const shown = find(state.error, image.dataset.name) ?? image;
  const overlay = shown === image && find(state.overlay, image.dataset.name);
  figures.forEach((figure) => (figure.ariaCurrent = figure === shown ? "true" : null));
  viewer.style.setProperty("--aspect", shown.style.getPropertyValue("--aspect"));
  large.className = shown.className;
  one("#caption").textContent = one("#shown").alt = shown.textContent;
  one("#shown").src = shown.querySelector("img").src;
  one("#overlay").hidden = !overlay;
  if (overlay) one("#overlay img").src = overlay.querySelector("img").src;
  one("#overlaid").textContent = shown === image && state.overlay ? describe(overlay) : "";
  for (const [group, name] of [["#layers", image.dataset.name], ["#overlays", state.overlay]]) {
    all(`${group} button`).forEach((button) => (button.ariaPressed = button.textContent === name));
  }
  for (const marker of all(".marker")) {
    marker.style.setProperty("--frame", view.dataset.frame);
    marker.hidden = !view.dataset.series;
  }
}

function describe(overlay) {
  const [name, least] = [state.overlay.toLowerCase(), (errorRange() * white) / 2];
  if (!overlay) return `No overlay: this image has no ${name}`;
  if (overlay.dataset.peak < least) return `No overlay: its ${name} is nowhere over ${rounded(least)}`;
  return `In colour: its ${name}, where over ${rounded(least)}`;
}

function drawZoom() {
  const reach = (1 - 1 / state.zoom) / 2;
  for (const axis of ["x", "y"]) {
    state[axis] = clamp(state[axis], -reach, reach);
    viewer.style.setProperty(`--${axis}`, `${100 * state[axis]}%`);
  }
  viewer.style.setProperty("--zoom", state.zoom);
  viewer.classList.toggle("zoomed", state.zoom > 1);
  one("#zoom").textContent = `${state.zoom.toFixed(1)}x`;
}

function drawScales() {
  for (const channel of all("#grey [type=gamma]")) {
    channel.setAttribute("amplitude", sliders.width.max / state.width);
    channel.setAttribute("offset", 0.5 - state.level / state.width);
  }
  for (const channel of all(":is(#heat, #hot-spots) [type=gamma]")) {
    channel.setAttribute("amplitude", 1 / errorRange());
  }
  const values = { window: state.width, level: state.level, range: errorRange() };
  for (const [id, value] of Object.entries(values)) {
    one(`output[for=${id}]`).textContent = rounded(value * white);
  }
}

function goTo(at) {
  change({ at });
  table.scrollTop = rows[state.at].offsetTop - table.clientHeight / 2;
}

function stepInSeries(step) {
  const view = views[state.at];
  const series = views.filter((other) => other.dataset.series === view.dataset.series);
  series.sort((first, second) => first.dataset.frame - second.dataset.frame);
  goTo(views.indexOf(series[series.indexOf(view) + step] ?? view));
}

// The point (x, y), in shares of the large view from its centre, stays where it is.
function zoomBy(factor, x = 0, y = 0) {
  const zoom = clamp(state.zoom * factor, 1, MAX_ZOOM);
  const shift = 1 / zoom - 1 / state.zoom;
  change({ zoom, x: state.x + x * shift, y: state.y + y * shift });
}

// In shares of the large view.
function moveBy(x, y) {
  change({ x: state.x + x / state.zoom, y: state.y + y / state.zoom });
}

const after = (items, item) => items[(items.indexOf(item) + 1) % items.length];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const KEYS = {
  f: () => change({ layer: after(layers, state.layer), error: null }),
  e: () => change({ overlay: after([null, ...overlays], state.overlay), error: null }),
  w: () => worst >= 0 && goTo(worst),
  "+": () => zoomBy(ZOOM_STEP),
  "=": () => zoomBy(ZOOM_STEP),
  "-": () => zoomBy(1 / ZOOM_STEP),
  0: () => change(RESET),
};

// What an arrow key does, or nothing where it is left to the browser.
function arrowAction({ key, shiftKey, target }) {
  const [x, y] = ARROWS[key];
  if (shiftKey) return () => moveBy(-x * PAN_STEP, -y * PAN_STEP);
  const scrollsTable = target === table && (y || table.scrollWidth > table.clientWidth);
  if (scrollsTable || target.matches("input")) return null;
  if (x) return views.length > 1 && (() => goTo(state.at + x));
  return hasFrames && large.matches(":hover, :focus") && (() => stepInSeries(y));
}

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  const action = event.key in ARROWS ? arrowAction(event) : KEYS[event.key.toLowerCase()];
  if (!action) return;
  event.preventDefault();
  action();
});

// A slider takes the arrow keys only if Tab led to it. A click on its label focuses it too.
for (const type of ["pointerup", "click"]) {
  document.addEventListener(type, () => one("input:focus")?.blur());
}

stage.addEventListener("wheel", (event) => {
  if (!event.deltaY || (event.deltaY > 0 && state.zoom === 1)) return;
  event.preventDefault();
  const box = stage.getBoundingClientRect();
  const x = (event.clientX - box.left) / box.width - 0.5;
  const y = (event.clientY - box.top) / box.height - 0.5;
  // A mouse's notch is about 100, and a touchpad sends many small steps.
  zoomBy(ZOOM_STEP ** clamp(-event.deltaY / 100, -1, 1), x, y);
}, { passive: false });

let pointer = null;
stage.addEventListener("pointerdown", (event) => {
  if (event.button) return;
  pointer = event;
  stage.setPointerCapture(event.pointerId);
});
stage.addEventListener("lostpointercapture", () => (pointer = null));
stage.addEventListener("pointermove", (event) => {
  if (event.pointerId !== pointer?.pointerId) return;
  const x = (event.clientX - pointer.clientX) / stage.clientWidth;
  const y = (event.clientY - pointer.clientY) / stage.clientHeight;
  pointer = event;
  if (event.shiftKey) change({ width: state.width + x, level: state.level + y });
  else moveBy(x, y);
});

const onClick = (element, action) => element.addEventListener("click", action);

function addButtons(group, names, changes) {
  for (const name of names) {
    const button = group.appendChild(document.createElement("button"));
    button.textContent = name;
    onClick(button, () => change({ ...changes(name), error: null }));
  }
}

addButtons(one("#layers"), layers, (layer) => ({ layer }));
addButtons(one("#overlays"), overlays, (name) => ({ overlay: name === state.overlay ? null : name }));
for (const figure of all(".view :is(.image, .error)")) {
  const { name, of } = figure.dataset;
  onClick(figure, () => change({ layer: of ?? name, error: of ? name : null }));
}
rows.forEach((row, at) => {
  row.classList.add("pictured");
  row.classList.toggle("worst", at === worst);
  onClick(row, () => change({ at }));
});
for (const [name, slider] of Object.entries(sliders)) {
  const move = name === "at" ? goTo : (value) => change({ [name]: value });
  slider.addEventListener("input", () => move(slider.valueAsNumber));
}
for (const [id, key] of Object.entries({ "zoom-in": "+", "zoom-out": "-", reset: 0, worst: "w" })) {
  onClick(one(`#${id}`), KEYS[key]);
}
// After Back, a browser may put old values in the sliders, and fires no input event for them.
window.addEventListener("pageshow", () => change());

const has = {
  views: views.length > 1,
  layers: layers.length > 1,
  errors: overlays.length > 0,
  frames: hasFrames,
  worst: worst >= 0,
};
for (const element of all("[data-needs]")) element.hidden = !has[element.dataset.needs];
one("#white").textContent = rounded(white);
large.hidden = false;
goTo(state.at);
