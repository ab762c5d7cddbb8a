// Draws tasks on a canvas: as map cells where they have outlines, and as a grid where they do not.

const METRES_A_DEGREE = 111_195;

function project(outlines) {
  const [latitude, origin] = outlines[0][0];
  const squeeze = Math.cos((latitude * Math.PI) / 180);
  // Longitudes are taken from the first cell, so a campaign may straddle the antimeridian.
  const east = (longitude) => ((longitude - origin + 540) % 360) - 180;
  return outlines.map((corners) => corners.map(([north, longitude]) => [east(longitude) * squeeze, -north]));
}

function grid(count) {
  const columns = Math.ceil(Math.sqrt(count * 1.3));
  return Array.from({ length: count }, (_, task) => {
    const [x, y] = [task % columns, Math.floor(task / columns)];
    return [[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1]];
  });
}

function layOut(outlines, count) {
  const polygons = outlines ? project(outlines) : grid(count);
  const box = { left: Infinity, right: -Infinity, top: Infinity, bottom: -Infinity };
  for (const [x, y] of polygons.flat()) {
    box.left = Math.min(box.left, x);
    box.right = Math.max(box.right, x);
    box.top = Math.min(box.top, y);
    box.bottom = Math.max(box.bottom, y);
  }
  return { polygons, box };
}

const middleOf = (polygon) => [0, 1].map((axis) => polygon.reduce((sum, corner) => sum + corner[axis], 0) / polygon.length);

// With no streets beneath the cells, this is all that tells a district from a country.
function drawScale(pen, pixelsADegree, style) {
  const { width, height } = pen.canvas;
  const room = (width / 5 / pixelsADegree) * METRES_A_DEGREE;
  const power = 10 ** Math.floor(Math.log10(room));
  const metres = power * [5, 2, 1].find((step) => step * power <= room);
  pen.fillStyle = style.getPropertyValue("--faint");
  pen.font = `${12 * devicePixelRatio}px ${style.fontFamily}`;
  pen.fillRect(0, height, (metres / METRES_A_DEGREE) * pixelsADegree, -2 * devicePixelRatio);
  pen.fillText(metres < 1000 ? `${metres} m` : `${metres / 1000} km`, 0, height - 7 * devicePixelRatio);
}

// `shades` and `reserved` have one digit a task. The canvas's CSS gives each shade its colour.
export function drawTasks(canvas, shapes, shades, reserved, offered) {
  const { polygons, box } = (shapes.layout ??= layOut(shapes.outlines, shades.length));
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const [width, height] = [box.right - box.left, box.bottom - box.top];
  const scale = 0.98 * Math.min(canvas.width / width, canvas.height / height);
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const place = ([x, y]) => [
    canvas.width / 2 + (x - box.left - width / 2) * scale,
    canvas.height / 2 + (y - box.top - height / 2) * scale,
  ];
  const trace = (polygon) => {
    pen.beginPath();
    for (const corner of polygon) pen.lineTo(...place(corner));
    pen.closePath();
  };
  const fills = [0, 1, 2, 3, 4, 5].map((shade) => style.getPropertyValue(`--shade-${shade}`));
  const sides = polygons[0].map(([x]) => x);
  const cellWidth = (Math.max(...sides) - Math.min(...sides)) * scale;
  pen.strokeStyle = style.getPropertyValue("--card");
  polygons.forEach((polygon, task) => {
    trace(polygon);
    pen.fillStyle = fills[shades[task]];
    pen.fill();
    // Gaps between cells would wash out cells that are only a pixel or two wide.
    if (cellWidth > 3) pen.stroke();
  });
  // A promise is a ring and never a colour, so that it cannot pass for a reading.
  pen.fillStyle = style.getPropertyValue("--card");
  pen.strokeStyle = style.getPropertyValue("--ink");
  pen.lineWidth = devicePixelRatio;
  polygons.forEach((polygon, task) => {
    if (reserved[task] !== "1") return;
    pen.beginPath();
    pen.arc(...place(middleOf(polygon)), Math.min(Math.max(cellWidth / 3, 1), 7 * devicePixelRatio), 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
  });
  pen.strokeStyle = style.getPropertyValue("--offered");
  pen.lineWidth = 2 * devicePixelRatio;
  for (const task of offered) {
    trace(polygons[task]);
    pen.stroke();
  }
  if (shapes.outlines) drawScale(pen, scale, style);
}
