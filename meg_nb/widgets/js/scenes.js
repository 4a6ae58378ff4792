// The views of a map that the browser paints by itself, from what scenes.py sends once.
// Places are in millimetres. A map is a share of its range for each voxel, or NaN.

const LEVELS = 2047; // of a colour table
const CROSS = "rgba(120, 220, 255, 0.65)", ON_PAPER = "#8a8a8a";
const NEAR_SLICE = 10, NEAR_CORTEX = 15;

function canvasOf(pixels, wide, high) {
  const canvas = new OffscreenCanvas(wide, high);
  const image = new ImageData(new Uint8ClampedArray(pixels.buffer), wide, high);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

const opaque = (red, green, blue) => 0xff000000 | (blue << 16) | (green << 8) | red;

// The map is interpolated before it is coloured, so that its edge is smooth. Rows run upwards.
function smoothed(field, columns, rows, zoom, colours) {
  const wide = (columns - 1) * zoom, high = (rows - 1) * zoom;
  const pixels = new Uint32Array(wide * high), known = field.map((value) => +(value >= 0));
  const values = field.map((value) => value || 0);
  for (let row = 0; row < rows - 1; row++) {
    for (let column = 0; column < columns - 1; column++) {
      const a = row * columns + column, b = a + 1, c = a + columns, d = c + 1;
      if (!(known[a] + known[b] + known[c] + known[d])) continue;
      for (let j = 0; j < zoom; j++) {
        const v = (j + 0.5) / zoom, start = (high - 1 - row * zoom - j) * wide + column * zoom;
        const left = values[a] + v * (values[c] - values[a]);
        const right = values[b] + v * (values[d] - values[b]);
        const leftKnown = known[a] + v * (known[c] - known[a]);
        const rightKnown = known[b] + v * (known[d] - known[b]);
        for (let i = 0; i < zoom; i++) {
          const u = (i + 0.5) / zoom, weight = leftKnown + u * (rightKnown - leftKnown);
          if (weight < 0.4) continue;
          pixels[start + i] = colours[Math.round((LEVELS * (left + u * (right - left))) / weight)];
        }
      }
    }
  }
  return canvasOf(pixels, wide, high);
}

function nearestPoint(points, [x, y, z], allowed) {
  let index = -1, least = Infinity;
  for (let i = 0; i < points.length; i += 3) {
    const gap = (points[i] - x) ** 2 + (points[i + 1] - y) ** 2 + (points[i + 2] - z) ** 2;
    if (gap < least && (!allowed || allowed(i / 3))) [index, least] = [i / 3, gap];
  }
  return { index, gap: Math.sqrt(least) };
}

const pointAt = (points, index) => Array.from(points.subarray(3 * index, 3 * index + 3));
const applied = (row, [x, y, z]) => row[0] * x + row[1] * y + row[2] * z + row[3];

// The voxels, a lattice of cells that each show one of them, and the MRI.
class Grid {
  constructor(parts) {
    Object.assign(this, parts);
    this.spans = this.shape.map((size) => (size - 1) * this.step);
    this.strides = [this.shape[1] * this.shape[2], this.shape[2], 1];
    this.pictures = new Map();
  }

  place(voxel) {
    return pointAt(this.points, voxel);
  }

  nearest(place) {
    return nearestPoint(this.points, place).index;
  }

  region(voxel) {
    return this.names[this.regions[voxel]];
  }

  // The next voxel along an axis; in a gap of a surface, the first one beyond it.
  neighbour(voxel, axis, way) {
    const place = this.place(voxel), start = place[axis];
    for (let steps = 1; steps <= 6; steps++) {
      place[axis] = start + way * steps * this.step;
      const { index, gap } = nearestPoint(this.points, place);
      if (gap < 2 * this.step && way * (this.place(index)[axis] - start) > this.step / 3) {
        return index;
      }
    }
    return voxel;
  }

  plane(values, { normal, across, up, level }) {
    const [columns, rows] = [this.shape[across], this.shape[up]];
    const first = Math.round((level - this.origin[normal]) / this.step) * this.strides[normal];
    const field = new Float32Array(columns * rows);
    for (let j = 0; j < rows; j++) {
      for (let i = 0; i < columns; i++) {
        const voxel = this.cells[first + i * this.strides[across] + j * this.strides[up]];
        field[j * columns + i] = voxel < 0 ? NaN : values[voxel];
      }
    }
    return [field, columns, rows];
  }

  picture({ normal, across, up, level }) {
    const shape = this.anatomyShape, strides = [shape[1] * shape[2], shape[2], 1];
    const share = (level - this.origin[normal]) / this.spans[normal];
    const index = clamp(Math.floor(share * shape[normal]), 0, shape[normal] - 1);
    const key = `${normal} ${index}`, [wide, high] = [shape[across], shape[up]];
    if (!this.pictures.has(key)) {
      const pixels = new Uint32Array(wide * high), first = index * strides[normal];
      for (let j = 0; j < high; j++) {
        for (let i = 0; i < wide; i++) {
          const grey = this.anatomy[first + i * strides[across] + j * strides[up]];
          pixels[(high - 1 - j) * wide + i] = opaque(grey, grey, grey);
        }
      }
      this.pictures.set(key, canvasOf(pixels, wide, high));
    }
    return this.pictures.get(key);
  }

  // The eight voxels around a place, with their weights.
  corners(place) {
    const at = place.map((value, axis) => (value - this.origin[axis]) / this.step), found = [];
    if (at.some((value, axis) => value < 0 || value >= this.shape[axis] - 1)) return found;
    for (let corner = 0; corner < 8; corner++) {
      let cell = 0, weight = 1;
      for (let axis = 0; axis < 3; axis++) {
        const far = (corner >> axis) & 1, share = at[axis] % 1;
        cell += (Math.floor(at[axis]) + far) * this.strides[axis];
        weight *= far ? share : 1 - share;
      }
      if (this.cells[cell] >= 0) found.push(this.cells[cell], weight);
    }
    return found;
  }
}

// A scene has a `size` in its own units, with y downwards. `project` gives a mark's spots there.
class Slices {
  constructor(grid) {
    const [x, y, z] = grid.spans;
    Object.assign(this, { grid, size: [y + 2 * x + 8, Math.max(y, z)], isDark: true });
    this.caption = grid.caption;
  }

  cuts(voxel) {
    const { spans } = this.grid, place = this.grid.place(voxel);
    let next = 0;
    return [[1, 2, "PA"], [0, 2, "LR"], [0, 1, "LR"]].map(([across, up, sides], normal) => {
      const left = next, top = (this.size[1] - spans[up]) / 2;
      next += spans[across] + 4;
      return { normal, across, up, sides, level: place[normal], left, top };
    });
  }

  spot({ across, up, left, top }, place) {
    const { origin, spans } = this.grid;
    return [left + place[across] - origin[across], top + spans[up] - place[up] + origin[up]];
  }

  paint(pen, values, colours, voxel) {
    const { grid } = this, zoom = clamp(Math.ceil(grid.step * Math.min(pen.scale, 2)), 1, 48);
    for (const cut of this.cuts(voxel)) {
      const box = [cut.left, cut.top, grid.spans[cut.across], grid.spans[cut.up]];
      pen.image(grid.picture(cut), ...box);
      pen.image(smoothed(...grid.plane(values, cut), zoom, colours), ...box);
      this.annotate(pen, cut, box, grid.place(voxel));
    }
  }

  annotate(pen, cut, [left, top, wide, high], place) {
    const [x, y] = this.spot(cut, place), gap = 4;
    pen.lines([[[left, y], [x - gap, y]], [[x + gap, y], [left + wide, y]],
      [[x, top], [x, y - gap]], [[x, y + gap], [x, top + high]]], CROSS);
    pen.text(cut.sides[0], left + 4, 4, "left", "#fff");
    pen.text(cut.sides[1], left + wide - 4, 4, "right", "#fff");
  }

  project(place, anchor, voxel) {
    return this.cuts(voxel).map((cut) => ({
      at: this.spot(cut, place), isFar: Math.abs(anchor[cut.normal] - cut.level) > NEAR_SLICE,
    }));
  }

  locate(x, y, voxel) {
    const { origin, spans, points, step } = this.grid;
    const cut = this.cuts(voxel).find(({ left, top, across, up }) =>
      x >= left && x <= left + spans[across] && y >= top && y <= top + spans[up]);
    if (!cut) return -1;
    const place = [];
    place[cut.normal] = cut.level;
    place[cut.across] = origin[cut.across] + x - cut.left;
    place[cut.up] = origin[cut.up] + spans[cut.up] - (y - cut.top);
    const { index, gap } = nearestPoint(points, place);
    return gap <= Math.max(1.5 * step, 12) ? index : -1;
  }
}

// One transverse slice, with no crosshair.
class Inset extends Slices {
  constructor(grid) {
    super(grid);
    this.size = grid.spans.slice(0, 2);
  }

  cuts(voxel) {
    return [{ normal: 2, across: 0, up: 1, level: this.grid.place(voxel)[2], left: 0, top: 0 }];
  }

  annotate(pen) {
    pen.text("L", 3, 3, "left", "#fff", 10);
  }
}

class Mosaic extends Slices {
  constructor(grid) {
    super(grid);
    const [x, y] = grid.spans, columns = Math.min(grid.levels.length, 5);
    this.size = [columns * x, Math.ceil(grid.levels.length / columns) * y];
    this.tiles = Array.from(grid.levels, (level, i) => ({
      normal: 2, across: 0, up: 1, level, left: (i % columns) * x, top: Math.floor(i / columns) * y,
    }));
  }

  cuts() {
    return this.tiles;
  }

  annotate(pen, cut, [left, top, wide, high], place) {
    pen.text(`z ${signed(Math.round(cut.level))}`, left + 3, top + 3, "left", "#ccc", 10);
    if (cut === this.tiles[0]) {
      pen.text("L", 3, high - 16 / pen.scale, "left", "#fff");
      pen.text("R", wide - 3, high - 16 / pen.scale, "right", "#fff");
    }
    if (cut === this.tiles.at(-1)) pen.cross(this.project(place, place)[0].at, "rgb(120,220,255)");
  }

  project(place, anchor) {
    return [{ at: this.spot(this.tiles[nearestIndex(this.grid.levels, anchor[2])], place) }];
  }
}

// Each pixel shows the voxel that stands out most along its line of sight.
class Glass {
  constructor(grid, parts) {
    Object.assign(this, parts, { grid });
    [this.columns, this.rows] = this.size.map((span) => Math.round(span / this.pixel) + 1);
    const reach = Math.max((0.75 * grid.spacing) / this.pixel, 1.5), pairs = [];
    for (let voxel = 0; voxel < grid.regions.length; voxel++) {
      for (const { at } of this.project(grid.place(voxel), grid.place(voxel))) {
        const [x, y] = [at[0] / this.pixel, (this.size[1] - at[1]) / this.pixel];
        for (let j = Math.max(Math.ceil(y - reach), 0); j <= y + reach && j < this.rows; j++) {
          const half = Math.sqrt(reach ** 2 - (j - y) ** 2);
          for (let i = Math.max(Math.ceil(x - half), 0); i <= x + half && i < this.columns; i++) {
            pairs.push(j * this.columns + i, voxel);
          }
        }
      }
    }
    this.pairs = Int32Array.from(pairs);
  }

  project(place, anchor) {
    return this.views.filter((rows) => applied(rows[2], anchor) > 0).map((rows) => ({
      at: [applied(rows[0], place), this.size[1] - applied(rows[1], place)],
    }));
  }

  owners(sizes) {
    const owners = new Int32Array(this.columns * this.rows).fill(-1), { pairs } = this;
    for (let i = 0; i < pairs.length; i += 2) {
      const owner = owners[pairs[i]], voxel = pairs[i + 1];
      if (sizes[voxel] >= 0 && (owner < 0 || sizes[voxel] > sizes[owner])) owners[pairs[i]] = voxel;
    }
    return owners;
  }

  paint(pen, values, colours, voxel, sizes) {
    const field = Float32Array.from(this.owners(sizes), (one) => (one < 0 ? NaN : values[one]));
    const [wide, high] = [this.columns, this.rows].map((count) => (count - 1) * this.pixel);
    const picture = smoothed(field, this.columns, this.rows, 3, colours);
    pen.image(picture, 0, this.size[1] - high, wide, high);
    const lines = [[]];
    this.outline[0].forEach((x, i) =>
      Number.isNaN(x) ? lines.push([]) : lines.at(-1).push([x, this.size[1] - this.outline[1][i]]));
    pen.lines(lines, ON_PAPER, 0.7);
    finish(this, pen, voxel);
  }

  locate(x, y, _, sizes) {
    const [i, j] = [Math.floor(x / this.pixel), Math.floor((this.size[1] - y) / this.pixel)];
    const owners = this.owners(sizes), first = j * this.columns + i;
    const around = [0, 1, this.columns, this.columns + 1].map((step) => owners[first + step]);
    return around.filter((one) => one >= 0).sort((a, b) => sizes[b] - sizes[a])[0] ?? -1;
  }
}

// Each pixel lies on a triangle of the inflated surface, and mixes its three vertices.
class Cortex {
  constructor(grid, parts) {
    Object.assign(this, parts, { grid, isFlat: true });
    const count = this.points.length / 3, most = new Uint8Array(count);
    this.mixes = Array.from({ length: count }, (_, vertex) => {
      if (!this.sources) return grid.corners(pointAt(this.points, vertex));
      return this.sources[vertex] < 0 ? [] : [this.sources[vertex], 1];
    });
    this.vertexAt = new Int32Array(this.size[0] * this.size[1]).fill(-1);
    this.pixelOf = new Int32Array(count).fill(-1);
    this.pixels.forEach((pixel, i) => {
      let best = 3 * i;
      for (const k of [best + 1, best + 2]) if (this.weights[k] > this.weights[best]) best = k;
      const vertex = (this.vertexAt[pixel] = this.vertices[best]);
      if (this.weights[best] <= most[vertex]) return;
      [most[vertex], this.pixelOf[vertex]] = [this.weights[best], pixel];
    });
  }

  paint(pen, values, colours, voxel) {
    const heights = Float32Array.from(this.mixes, (mix) => {
      let sum = 0, weight = 0;
      for (let i = 0; i < mix.length; i += 2) {
        if (!(values[mix[i]] >= 0)) continue;
        sum += mix[i + 1] * values[mix[i]];
        weight += mix[i + 1];
      }
      return weight > 0.05 ? sum / weight : NaN;
    });
    const { pixels, vertices, weights, grey, light } = this;
    const picture = new Uint32Array(this.vertexAt.length);
    for (let i = 0, k = 0; i < pixels.length; i++, k += 3) {
      const a = weights[k], b = weights[k + 1], c = weights[k + 2];
      const sum = a * heights[vertices[k]] + b * heights[vertices[k + 1]] +
        c * heights[vertices[k + 2]];
      const colour = sum >= 0 ? colours[Math.round((LEVELS * sum) / (a + b + c))] : 0;
      const lit = 0.6 + (0.4 * light[i]) / 255; // less than the grey, so that it matches its bar
      picture[pixels[i]] = colour
        ? opaque(lit * (colour & 255), lit * ((colour >> 8) & 255), lit * ((colour >> 16) & 255))
        : opaque(grey[i], grey[i], grey[i]);
    }
    pen.image(canvasOf(picture, ...this.size), 0, 0, ...this.size);
    finish(this, pen, voxel);
  }

  project(_, anchor) {
    const { index, gap } = nearestPoint(this.points, anchor, (one) => this.pixelOf[one] >= 0);
    const pixel = this.pixelOf[index], wide = this.size[0];
    return gap > NEAR_CORTEX ? [] : [{ at: [pixel % wide, Math.floor(pixel / wide)] }];
  }

  locate(x, y) {
    const vertex = this.vertexAt[Math.floor(y) * this.size[0] + Math.floor(x)] ?? -1;
    if (vertex < 0) return -1;
    return this.sources?.[vertex] ?? this.grid.nearest(pointAt(this.points, vertex));
  }

  warning(voxel) {
    const { gap } = nearestPoint(this.points, this.grid.place(voxel));
    if (gap <= Math.max(this.grid.spacing, 7)) return "";
    return `The peak lies ${Math.round(gap)} mm off the cortex: see the glass brain`;
  }
}

function finish(scene, pen, voxel) {
  for (const [text, x, y, align] of scene.labels) {
    pen.text(text, x, scene.size[1] - y, align, ON_PAPER, 11);
  }
  const place = scene.grid.place(voxel);
  for (const { at } of scene.project(place, place)) pen.cross(at, "#1f83c4");
}

const SCENES = { slices: Slices, mosaic: Mosaic, glass: Glass, cortex: Cortex };

// Draws in a scene's units, with lines and letters in pixels.
class Pen {
  constructor(canvas, [wide, high], scale, isDark) {
    const dots = window.devicePixelRatio || 1;
    const [across, down] = [Math.round(wide * scale), Math.round(high * scale)];
    const size = [Math.round(across * dots), Math.round(down * dots)];
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    Object.assign(canvas.style, { width: `${across}px`, height: `${down}px` });
    Object.assign(this, { scale, ink: canvas.getContext("2d") });
    this.ink.setTransform(dots * scale, 0, 0, dots * scale, 0, 0);
    this.ink.fillStyle = "#000";
    this.ink[isDark ? "fillRect" : "clearRect"](0, 0, wide + 1, high + 1);
  }

  image(...how) {
    this.ink.drawImage(...how);
  }

  lines(lines, colour, width = 1) {
    this.ink.beginPath();
    for (const line of lines) line.forEach((at, i) => this.ink[i ? "lineTo" : "moveTo"](...at));
    Object.assign(this.ink, { strokeStyle: colour, lineWidth: width / this.scale }).stroke();
  }

  circle(at, radius, colour, width) {
    this.ink.beginPath();
    this.ink.arc(...at, radius, 0, 2 * Math.PI);
    Object.assign(this.ink, { strokeStyle: colour, lineWidth: width / this.scale }).stroke();
  }

  cross([x, y], colour) {
    const arm = 8 / this.scale;
    this.lines([[[x - arm, y], [x + arm, y]], [[x, y - arm], [x, y + arm]]], colour, 1.5);
  }

  arrow([x, y], tip, colour) {
    const length = Math.hypot(tip[0] - x, tip[1] - y);
    if (length < 1) return;
    const [u, v] = [x - tip[0], y - tip[1]].map((part) => part * Math.min(5 / length, 0.5));
    const barb = (side) => [tip[0] + u - side * v, tip[1] + v + side * u];
    this.lines([[[x, y], tip], [barb(0.55), tip, barb(-0.55)]], colour, 1.5);
  }

  text(text, x, y, textAlign, fillStyle, size = 12) {
    const font = `${size / this.scale}px system-ui, sans-serif`;
    Object.assign(this.ink, { font, textAlign, fillStyle, textBaseline: "top" });
    this.ink.fillText(text, x, y);
  }
}
