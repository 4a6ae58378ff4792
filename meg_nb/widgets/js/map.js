// Maps on the brain. The view, the threshold, the crosshair and the time need no kernel.

const BAR = 66; // pixels for a colour bar
const INSET = 92, MOST_INSETS = 5; // pixels high; as many as the sentence names
const MOST_CODE = 65534;
const KEYS = {
  ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowDown: [1, -1], ArrowUp: [1, 1],
  PageDown: [2, -1], PageUp: [2, 1],
};
const FAINT = "Nothing reaches the threshold at this moment";
const HOW = "Click or drag to move the crosshair. Keys: the arrows, Page Up and Page Down; " +
  "Home goes to the peak.";

function arraysIn(buffer, { arrays, ...rest }) {
  const opened = Object.entries(arrays).map(([name, [dtype, start, length]]) =>
    [name, new ARRAYS[dtype](buffer, start, length)]);
  return { ...rest, ...Object.fromEntries(opened) };
}

function written(value, finest = 0) {
  const size = Math.abs(value);
  if (size < finest) return "0";
  if (size && (size < 1e-3 || size >= 1e6)) return signed(value.toExponential(2).replace("+", ""));
  const digits = finest ? clamp(Math.floor(Math.log10(size / finest)) + 1, 1, 3) : 3;
  return signed(Number(value.toPrecision(digits)));
}

const triple = (place) => `(${place.map((value) => signed(Math.round(value))).join(", ")})`;

// One map, or one for each time, as scenes.py codes it.
class Frames {
  constructor(parts) {
    Object.assign(this, parts);
  }

  choose(time) {
    const frame = time === null || !this.times.length ? this.peakFrame
      : nearestIndex(this.times, time);
    if (frame === this.frame) return;
    const count = this.codes.length / (this.times.length || 1);
    const codes = this.codes.subarray(frame * count, (frame + 1) * count);
    this.frame = frame;
    this.values = Float32Array.from(codes, (code) => (code ? (code - 1) / MOST_CODE : NaN));
    this.sizes = this.values.map((share) => this.sizeOf(share));
    this.peakNow = frame === this.peakFrame ? this.peak
      : this.sizes.reduce((best, size, i, all) => (size > (all[best] || 0) ? i : best), this.peak);
  }

  sizeOf(share) {
    return this.diverging ? Math.abs(2 * share - 1) : share;
  }

  value(voxel) {
    const value = this.low + this.values[voxel] * (this.high - this.low);
    if (Number.isNaN(value)) return "no value";
    if (this.isSensitivity) {
      return value > 0.01 ? `detects ${written(1000 / 10 ** (value / 20))} nAm` : "blind";
    }
    if (this.reversed) return `p = ${written(10 ** -value)}`;
    return `${written(value, (this.high - this.low) / MOST_CODE)}${this.units}`;
  }

  edge(threshold) {
    const base = threshold ? this.floor : this.least;
    const cutoff = threshold === "scree" ? this.scree : base + threshold * (1 - base);
    return Math.min(cutoff - 2e-3, 0.99);
  }

  // Whether this moment is below the threshold everywhere.
  isFaint(threshold) {
    return this.frame !== this.peakFrame && !(this.sizes[this.peakNow] >= this.edge(threshold));
  }

  // Clear below the threshold, with the whole palette above it.
  colours(threshold) {
    const edge = this.edge(threshold), half = this.palette.length / 2;
    const cold = this.palette.slice(0, half).reverse(), hot = this.palette.slice(half);
    return Uint32Array.from({ length: LEVELS + 1 }, (_, level) => {
      const above = (this.sizeOf(level / LEVELS) - edge) / (1 - edge);
      if (above < 0) return 0;
      const palette = !this.diverging ? this.palette : level < LEVELS / 2 ? cold : hot;
      const at = above * (palette.length - 1), i = Math.min(Math.floor(at), palette.length - 2);
      return opaque(...palette[i].map((one, c) => one + (at - i) * (palette[i + 1][c] - one)));
    });
  }

  ticks(most) {
    const rough = (this.high - this.low) / most, power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), ticks = [];
    for (let i = Math.ceil(this.low / step); i * step <= this.high && ticks.length < 20; i++) {
      const value = Number((i * step).toPrecision(12)), size = Math.abs(value);
      const text = size && (size < 1e-3 || size >= 1e5) ? value.toExponential() : value;
      ticks.push([signed(text).replace("+", ""), (value - this.low) / (this.high - this.low)]);
    }
    return ticks;
  }
}

class Row {
  constructor(view) {
    this.view = view;
    this.el = element("div", "meg-map-row", view.rowsBox);
    this.readout = element("div", "meg-readout", this.el);
    const line = element("div", "meg-picture", this.el);
    this.canvas = element("canvas", "meg-brain", line,
      { tabindex: 0, role: "application", "aria-label": `Brain map. ${HOW}`, "data-help": HOW });
    this.bar = element("div", "meg-bar", line);
    this.strip = element("canvas", "", this.bar, { width: 1, height: 256 });
    this.ticks = element("div", "meg-ticks", this.bar);
    this.quantity = element("div", "meg-quantity", this.bar);
    this.tip = element("div", "meg-tip", line, { hidden: "" });
    this.canvas.onpointerdown = (event) => {
      if (event.button) return;
      this.canvas.setPointerCapture(event.pointerId);
      view.moveTo(this.voxelAt(event));
    };
    this.canvas.onpointermove = (event) =>
      this.canvas.hasPointerCapture(event.pointerId) ? view.moveTo(this.voxelAt(event))
        : this.hover(event);
    this.canvas.onpointerup = () => point(view.pointer, {}, true);
    this.canvas.onpointerleave = () => (this.tip.hidden = true);
    this.canvas.onkeydown = (event) => view.stepped(event);
  }

  voxelAt({ offsetX, offsetY }) {
    const { scene, voxel } = this.view;
    return scene.locate(offsetX / this.scale, offsetY / this.scale, voxel, this.map.sizes);
  }

  hover(event) {
    const voxel = this.voxelAt(event);
    this.tip.hidden = voxel < 0;
    if (voxel < 0) return;
    const parts = [this.view.scene.grid.region(voxel), this.map.value(voxel)];
    this.tip.textContent = parts.filter(Boolean).join(" · ");
    const left = Math.min(event.offsetX + 14, this.canvas.clientWidth - this.tip.offsetWidth);
    this.tip.style.cssText =
      `left: ${this.canvas.offsetLeft + left}px; top: ${Math.max(event.offsetY - 28, 0)}px`;
  }

  draw(map, scale) {
    const { scene, voxel, pointer } = this.view, colours = map.colours(pointer.get("threshold"));
    Object.assign(this, { map, scale });
    this.tip.hidden = true;
    const pen = new Pen(this.canvas, scene.size, scale, scene.isDark);
    scene.paint(pen, map.values, colours, voxel, map.sizes);
    this.mark(pen);
    this.describe();
    const strip = Uint32Array.from({ length: 256 }, (_, i) =>
      colours[Math.round(((255 - i) * LEVELS) / 255)]);
    this.strip.getContext("2d")
      .putImageData(new ImageData(new Uint8ClampedArray(strip.buffer), 1, 256), 0, 0);
    const high = Math.min(scene.size[1] * scale - 12, 300);
    this.bar.style.height = `${high}px`;
    this.quantity.textContent = map.quantity;
    this.ticks.replaceChildren(...map.ticks(clamp(high / 36, 3, 7)).map(([text, share]) =>
      worded("span", text, null, { style: `bottom: ${100 * share}%` })));
  }

  mark(pen) {
    const { scene, voxel, model } = this.view, { truth, found } = model.get("_marks");
    const [green, blue] = scene.isDark ? ["#2bff88", "#40d8ff"] : ["#009e73", "#1f83c4"];
    for (const place of truth) {
      for (const { at, isFar } of scene.project(place, place, voxel)) {
        pen.circle(at, 7 / pen.scale, green + (isFar ? "55" : ""), 1.8);
      }
    }
    for (const { place, tip, radius } of found) {
      const tips = scene.project(tip, place, voxel);
      scene.project(place, place, voxel).forEach(({ at, isFar }, i) => {
        pen.circle(at, 1.5 / pen.scale, blue + (isFar ? "66" : ""), 3.5);
        if (isFar || scene.isFlat) return;
        pen.circle(at, radius, blue, 1);
        pen.arrow(at, tips[i].at, blue);
      });
    }
  }

  describe() {
    const { map } = this, { scene: { grid }, voxel } = this.view, place = grid.place(voxel);
    const when = map.times.length ? milliseconds(map.times[map.frame]) : "";
    const name = [map.title, when, grid.region(voxel), map.value(voxel)];
    const where = [
      grid.inHead && `Head ${triple(place)} mm`,
      grid.toMni && `MNI ${triple(grid.toMni.map((row) => applied(row, place)))}`,
    ];
    this.readout.replaceChildren(worded("b", name.filter(Boolean).join(" · ")), " ",
      worded("span", where.filter(Boolean).join(" · ")));
  }
}

class MapView {
  constructor(model, el, pointer, listeners) {
    Object.assign(this, { model, el, pointer, rows: [] });
    this.buildTools(element("div", "meg-tools", el), listeners);
    this.rowsBox = element("div", "", el);
    this.insets = element("div", "meg-insets", el);
    this.caption = element("div", "meg-caption", el);
    const redraw = () => this.redraw();
    listeners.model(model, "change:_maps change:_marks change:_scenes change:_views", redraw);
    listeners.model(pointer, "change:view change:threshold change:crosshair", redraw);
    listeners.model(pointer, "change:time", () => this.maps?.[0]?.times.length && redraw());
    listeners.width(el, redraw);
  }

  buildTools(tools, listeners) {
    const { pointer } = this, set = (values, now) => point(pointer, values, now);
    this.views = element("div", "meg-switch", tools, { role: "group", "aria-label": "View" });
    const label = worded("label", "Threshold", tools,
      { title: "Hide this share of the map's range; nothing is recomputed." });
    this.slider = element("input", "", label,
      { type: "range", min: 0, max: 100, "aria-label": "Display threshold" });
    this.share = element("output", "", label);
    this.slider.oninput = () => set({ threshold: this.slider.value / 100 });
    const rule = element("label", "", tools,
      { title: "Show what stands above the largest drop among the slice peaks." });
    this.scree = element("input", "", rule, { type: "checkbox" });
    rule.append("By scree");
    this.scree.onchange = () =>
      set({ threshold: this.scree.checked ? "scree" : this.slider.value / 100 });
    this.toPeak = worded("button", "Peak", tools,
      { title: "Put the crosshair on the peak of the map that is shown." });
    this.toPeak.onclick = () => this.goToPeak();
    this.save = saveButtons(this.model, tools, listeners, () => set({}, true));
  }

  get view() {
    const views = this.model.get("_views").map(([name]) => name), view = this.pointer.get("view");
    return views.includes(view) ? view : views[0];
  }

  drawTools() {
    const threshold = this.pointer.get("threshold"), views = this.model.get("_views");
    if (this.offered !== views) {
      this.offered = views;
      this.views.replaceChildren(...views.map(([view, text, title]) =>
        Object.assign(worded("button", text, null, { title }),
          { onclick: () => point(this.pointer, { view }, true) })));
    }
    this.views.hidden = views.length < 2;
    views.forEach(([view], i) =>
      this.views.children[i].setAttribute("aria-pressed", view === this.view));
    this.scree.checked = threshold === "scree";
    if (!this.scree.checked) this.slider.value = 100 * threshold;
    this.share.textContent = this.scree.checked ? "" : `${Math.round(100 * threshold)}%`;
    this.markPeak();
    this.save.hidden = this.rowsBox.hidden = this.caption.hidden = this.view === "3d";
    this.insets.hidden = this.view !== "slices";
  }

  markPeak() {
    const [map] = this.maps ?? [], isAnotherMoment = map && map.frame !== map.peakFrame;
    this.toPeak.setAttribute("aria-pressed",
      isAnotherMoment ? this.voxel === map.peakNow : this.pointer.get("crosshair") === null);
  }

  // This moment's peak; or, if the moment shows nothing, the highest peak and its moment.
  goToPeak() {
    const [map] = this.maps ?? [];
    map?.choose(this.pointer.get("time"));
    if (!map || map.frame === map.peakFrame) point(this.pointer, { crosshair: null }, true);
    else if (!map.isFaint(this.pointer.get("threshold"))) this.moveTo(map.peakNow, true);
    else point(this.pointer, { crosshair: null, time: map.times[map.peakFrame] }, true);
  }

  // Changes that arrive together are drawn together. A hidden view waits.
  async redraw() {
    this.outdated = true;
    if (this.drawing) return;
    this.drawing = true;
    try {
      await null;
      while (this.outdated && this.el.clientWidth) {
        this.outdated = false;
        this.drawTools();
        const scene = await this.load(this.view);
        this.rowsBox.classList.toggle("meg-waiting", !scene);
        if (scene && !this.outdated) this.draw(scene);
      }
    } finally {
      this.drawing = false;
    }
  }

  // Nothing, while the kernel is still making the scene.
  async load(view) {
    const shelves = this.model.get("_scenes"), own = view === "mosaic" ? "slices" : view;
    if (!shelves.slices || !shelves[own]) return null;
    const grid = await fromShelf(this.model, shelves.slices, (...all) => new Grid(arraysIn(...all)));
    grid.scenes ??= {};
    grid.scenes[view] ??= new SCENES[view](grid,
      own === "slices" || await fromShelf(this.model, shelves[own], arraysIn));
    return grid.scenes[view];
  }

  draw(scene) {
    const sent = this.model.get("_maps"), crosshair = this.pointer.get("crosshair");
    if (sent !== this.sent) [this.sent, this.maps] = [sent, unpacked(sent).map((m) => new Frames(m))];
    if (!this.maps.length) return;
    for (const map of this.maps) map.choose(this.pointer.get("time"));
    this.scene = scene;
    this.voxel = crosshair ? scene.grid.nearest(crosshair.map((metres) => 1000 * metres))
      : this.maps[0].peak;
    this.markPeak();
    while (this.rows.length > this.maps.length) this.rows.pop().el.remove();
    const scale = Math.min((this.el.clientWidth - BAR) / scene.size[0],
      Math.max(0.62 * window.innerHeight, 560) / Math.min(this.maps.length, 1.7) / scene.size[1]);
    this.maps.forEach((map, i) => (this.rows[i] ??= new Row(this)).draw(map, scale));
    const { truth, found } = this.model.get("_marks");
    this.drawInsets(this.view === "slices" && this.maps.length === 1 ? found : []);
    const key = scene.isFlat ? "● found" : "● found, with its current and 95% radius";
    this.caption.textContent = [scene.caption, truth.length && "○ true", found.length && key,
      scene.warning?.(this.maps[0].peak), this.maps[0].isFaint(this.pointer.get("threshold")) && FAINT,
    ].filter(Boolean).join(" · ");
  }

  // Three slices may miss a source, so each gets a small one of its own.
  drawInsets(found) {
    const { grid } = this.scene, [map] = this.maps, threshold = this.pointer.get("threshold");
    const isAlone = found.length === 1 &&
      Math.hypot(...grid.place(map.peak).map((mm, i) => mm - found[0].place[i])) <= NEAR_SLICE;
    const shown = isAlone ? [] : found.slice(0, MOST_INSETS);
    const key = [grid, map, map.frame, threshold, shown[0]];
    if (this.insetKey?.every((part, i) => part === key[i])) return;
    this.insetKey = key;
    const scene = new Inset(grid), colours = shown.length && map.colours(threshold);
    while (this.insets.children.length > shown.length) this.insets.lastChild.remove();
    shown.forEach(({ place, tip, name }, i) => {
      const button = this.insets.children[i] ??
        element("button", "", this.insets, { title: "Move the crosshair to this source." });
      const canvas = button.firstChild ?? element("canvas", "", button), voxel = grid.nearest(place);
      (button.children[1] ?? element("span", "", button)).textContent = name || `${triple(place)} mm`;
      button.onclick = () => point(this.pointer, { crosshair: place.map((mm) => mm / 1000) }, true);
      const pen = new Pen(canvas, scene.size, INSET / scene.size[1], true);
      scene.paint(pen, map.values, colours, voxel);
      const [from, to] = [place, tip].map((end) => scene.project(end, place, voxel)[0].at);
      pen.circle(from, 1.2 / pen.scale, "#40d8ff", 2.5);
      pen.arrow(from, to, "#40d8ff");
    });
  }

  moveTo(voxel, now = false) {
    if (voxel < 0) return;
    const crosshair = this.scene.grid.place(voxel).map((mm) => Math.round(1000 * mm) / 1e6);
    point(this.pointer, { crosshair }, now);
  }

  stepped(event) {
    if (event.key === "Home") this.goToPeak();
    else if (KEYS[event.key]) this.moveTo(this.scene.grid.neighbour(this.voxel, ...KEYS[event.key]));
    else return;
    event.preventDefault();
  }
}

export default widget(MapView);
