"use strict";
(async () => {
  const [screen, under, over, fade, plane, slice, probe] = "screen under over fade plane slice probe"
    .split(" ").map((id) => document.getElementById(id));
  const { shape, step, views, layers } = JSON.parse(document.getElementById("volumes").textContent);
  for (const layer of layers) {
    const text = atob(layer.levels), bytes = new Uint8Array(text.length);
    for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    layer.levels = new Uint8Array(await new Response(stream).arrayBuffer());
  }

  const strides = [shape[1] * shape[2], shape[2], 1];
  const through = shape.map((size) => size >> 1);
  const view = () => views[plane.selectedIndex];
  const across = () => 3 - view().rows[0] - view().columns[0];
  const shown = () => [under, over].map((menu) => layers[menu.selectedIndex]);
  // A view's rows and columns are each [axis, direction].
  const along = ([axis, way], index) => (way > 0 ? index : shape[axis] - 1 - index);
  const offset = (line, index) => along(line, index) * strides[line[0]];

  function draw() {
    const { rows, columns, aspect } = view(), [below, above] = shown(), share = fade.value / 100;
    const picture = new ImageData(shape[columns[0]], shape[rows[0]]), start = through[across()] * strides[across()];
    for (let row = 0, at = 0; row < picture.height; row++) {
      for (let column = 0; column < picture.width; column++) {
        const voxel = start + offset(rows, row) + offset(columns, column);
        const first = 3 * below.levels[voxel], second = 3 * above.levels[voxel];
        for (let part = 0; part < 3; part++) {
          picture.data[at++] = (1 - share) * below.palette[first + part] + share * above.palette[second + part];
        }
        picture.data[at++] = 255;
      }
    }
    Object.assign(screen, { width: picture.width, height: picture.height });
    Object.assign(screen.style, { aspectRatio: aspect, maxWidth: `${Math.min(600 * aspect, 800)}px` });
    screen.getContext("2d").putImageData(picture, 0, 0);
    slice.max = shape[across()] - 1;
    slice.value = through[across()];
    document.getElementById("slice-text").value = `${slice.value * step} of 0 to ${slice.max * step}`;
    document.getElementById("fade-text").value = `${fade.value} % on top`;
  }

  function page(index) {
    through[across()] = Math.max(0, Math.min(shape[across()] - 1, index));
    draw();
  }

  function turn(event, by) {
    if (!by || views.length === 1 || document.activeElement !== screen) return;
    event.preventDefault();
    page(through[across()] + by);
  }

  for (const control of [under, over, fade, plane]) {
    for (const kind of ["input", "change"]) control.addEventListener(kind, draw);
  }
  slice.addEventListener("input", () => page(Number(slice.value)));
  screen.addEventListener("wheel", (event) => turn(event, Math.sign(event.deltaY)), { passive: false });
  screen.addEventListener("keydown", (event) => {
    turn(event, { ArrowUp: 1, ArrowRight: 1, ArrowDown: -1, ArrowLeft: -1 }[event.key]);
  });
  screen.addEventListener("pointermove", (event) => {
    const voxel = [...through], { rows, columns } = view();
    for (const [line, share] of [[rows, event.offsetY / screen.clientHeight], [columns, event.offsetX / screen.clientWidth]]) {
      voxel[line[0]] = along(line, Math.max(0, Math.min(shape[line[0]] - 1, Math.floor(share * shape[line[0]]))));
    }
    const values = shown().map(({ levels, palette, limits: [low, high] }) => {
      const share = levels[voxel.reduce((sum, index, axis) => sum + index * strides[axis], 0)] / (palette.length / 3 - 1);
      return (share < 1 ? "≈ " : "≥ ") + Number((low + share * (high - low)).toPrecision(3));
    });
    const place = voxel.slice(0, views.length === 1 ? 2 : 3).map((index) => index * step).join(", ");
    probe.textContent = `Voxel ${place}: below ${values[0]}, on top ${values[1]}`;
  });
  draw();
  document.getElementById("viewer").hidden = false;
})();
