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

export function drawTasks(canvas, shapes, covered, offered) {
  const { polygons, box } = (shapes.layout ??= layOut(shapes.outlines, covered.length));
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const [width, height] = [box.right - box.left, box.bottom - box.top];
  const scale = 0.98 * Math.min(canvas.width / width, canvas.height / height);
  const pen = canvas.getContext("2d");
  const style = getComputedStyle(canvas);
  const trace = (polygon) => {
    pen.beginPath();
    for (const [x, y] of polygon) {
      pen.lineTo(
        canvas.width / 2 + (x - box.left - width / 2) * scale,
        canvas.height / 2 + (y - box.top - height / 2) * scale,
      );
    }
    pen.closePath();
  };
  const fills = { 0: style.getPropertyValue("--open"), 1: style.getPropertyValue("--covered") };
  const cellWidth = Math.abs(polygons[0][0][0] - polygons[0][2][0]) * scale;
  pen.strokeStyle = style.getPropertyValue("--card");
  polygons.forEach((polygon, task) => {
    trace(polygon);
    pen.fillStyle = fills[covered[task]];
    pen.fill();
    // Gaps between cells would wash out cells that are only a pixel or two wide.
    if (cellWidth > 3) pen.stroke();
  });
  pen.strokeStyle = style.getPropertyValue("--offered");
  pen.lineWidth = 2 * devicePixelRatio;
  for (const task of offered) {
    trace(polygons[task]);
    pen.stroke();
  }
  if (shapes.outlines) drawScale(pen, scale, style);
}
