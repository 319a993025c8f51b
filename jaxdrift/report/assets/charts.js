// Charts, drawn by Plotly. It reads a few tags in its labels, so every label goes through `literal`.
"use strict";

const colour = name => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
const literal = text => text.replace(/[&<>%$]/g, mark => `&#${mark.charCodeAt(0)};`);
const isTouch = () => matchMedia("(pointer: coarse)").matches;
const LINE_COLOURS = ["line", "second", "lasting", "passed", "open"];

// Plotly would read a number on a date axis in the browser's own time zone.
const onAxis = (source, x) => (source.dated && x !== null ? new Date(x).toISOString().slice(0, -1) : x);
const offAxis = (source, x) => (source.dated ? Date.parse(`${String(x).replace(" ", "T").padEnd(16, "0000-01-01T00:00".slice(String(x).length))}Z`) : x);

function layoutOf(xaxis, yaxis, more) {
  const axis = {gridcolor: colour("rule"), zeroline: false, automargin: true};
  return {
    margin: {l: 48, r: 8, t: 8, b: 28},
    font: {family: "system-ui, sans-serif", size: 12, color: colour("aside")},
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    hoverlabel: {bgcolor: colour("panel"), bordercolor: colour("rule"), font: {color: colour("ink")}, namelength: -1},
    legend: {orientation: "h", x: 0, y: 1, yanchor: "bottom"},
    dragmode: isTouch() ? false : "zoom",  // a finger must be able to scroll past a chart
    xaxis: {...axis, ...xaxis},
    yaxis: {...axis, fixedrange: true, ...yaxis},
    ...more,
  };
}

// A box that is drawn once it is in the page and the library has come.
function plot(kind, label, draw) {
  const box = element("div", {class: `plot ${kind}`, role: "img", "aria-label": label});
  state.undrawn.push(() => draw(box, (traces, layout) => Plotly.newPlot(box, traces, layout, {displayModeBar: false, responsive: true, showTips: false, doubleClick: false})));
  return box;
}

// A chart over time that zooms by dragging or by its buttons, and keeps its zoom when the page is brought up to date.
function overTime(id, source, {kind = "", label, span, traces, yaxis = {}, more = {}, heightOf, note, onclick}) {
  let range = state.zoom.get(id) ?? span;
  const axes = () => ({x: range.map(x => onAxis(source, x)), y: heightOf?.(range)});
  const box = plot(kind, label, async (box, draw) => {
    const title = source.axis && {text: source.axis, standoff: 4};
    await draw(traces(), layoutOf({type: source.dated ? "date" : "linear", range: axes().x, title}, {range: axes().y, ...yaxis}, more));
    box.on("plotly_relayout", event => "xaxis.range[0]" in event && zoom([0, 1].map(end => offAxis(source, event[`xaxis.range[${end}]`]))));
    box.on("plotly_doubleclick", () => zoom(span));
    if (onclick) box.on("plotly_click", event => onclick(event.points[0]));
  });
  function zoom(wanted) {
    const width = Math.min(wanted[1] - wanted[0], span[1] - span[0]);
    const start = Math.max(span[0], Math.min(wanted[0], span[1] - width));
    range = [start, start + width];
    if (width < span[1] - span[0]) state.zoom.set(id, range);
    else state.zoom.delete(id);
    if (box.layout) Plotly.relayout(box, {"xaxis.range": axes().x, ...(axes().y && {"yaxis.range": axes().y})});
  }
  const button = (text, name, from, to) => element("button", {
    id: `${name} ${id}`, "aria-label": name, title: name,
    onclick: () => zoom([from, to].map(share => range[0] + share * (range[1] - range[0]))),
  }, text);
  const buttons = [
    button("+", "Zoom in", 0.25, 0.75), button("−", "Zoom out", -0.5, 1.5),
    button("‹", "Earlier", -0.4, 0.6), button("›", "Later", 0.4, 1.4), button("All", "Show all", -1e9, 1e9),
  ];
  return element("figure", {}, box, element("figcaption", {class: "aside"}, element("span", {}, note), element("span", {class: "zoom"}, buttons)));
}

function padded([low, high], share) {
  const room = (high - low || Math.abs(high) || 1) * share;
  return [low - room, high + room];
}

function timeline(source, incidents) {
  const traces = () => ["passed", "open", "lasting"].flatMap(outcome => {
    const own = incidents.filter(incident => incident.outcome === outcome);
    const short = text => literal(text.length > 70 ? `${text.slice(0, 69)}…` : text);
    const key = {name: outcome, legendgroup: outcome, mode: "markers", x: [null], y: [null], marker: {color: colour(outcome), size: 9}};
    return [key, {
      legendgroup: outcome, showlegend: false, mode: "markers", hoverinfo: "text",
      x: own.map(incident => onAxis(source, incident.began)),
      y: own.map(incident => incident.streams),
      customdata: own.map(incident => incident.id),
      text: own.map(incident => [incident.when, incident.where, incident.what].map(short).join("<br>")),
      marker: {
        color: colour(outcome), size: outcome === "passed" ? 7 : 11, opacity: outcome === "passed" ? 0.5 : 0.85,
        symbol: own.map(incident => (incident.kind === "sudden" ? "diamond" : "circle")),
      },
    }];
  });
  const most = Math.max(4, ...incidents.map(incident => incident.streams));
  const ticks = most <= 20 ? [1, 2, 5, 10, 20] : most <= 300 ? [1, 3, 10, 30, 100, 300] : [1, 10, 100, 1e3, 1e4, 1e5];
  return overTime(`timeline ${source.name}`, source, {
    kind: "low", label: "The incidents over time, by their number of streams", span: padded(source.span, 0.015), traces,
    yaxis: {type: "log", range: [-0.15, Math.log10(most) * 1.1 + 0.1], tickvals: ticks, title: {text: "streams", standoff: 4}},
    more: {showlegend: true, hovermode: "closest"},
    note: "Each mark is an incident, where it began. A diamond is sudden.",
    onclick: point => { location.hash = address("incident", point.customdata, source); },
  });
}

// A stream's `chart`, with a red line where each of `changes` began and a dotted one where it ended.
function streamChart(id, source, chart, changes, bandName) {
  for (const part of [chart, ...chart.lines]) {
    let time = 0;
    part.x = part.gaps?.map(gap => (time += gap));
  }
  const traces = () => {
    const x = chart.x.map(each => onAxis(source, each));
    const shape = chart.steps ? "hv" : "linear";
    const edge = {x, mode: "lines", line: {shape, width: 0, color: colour("band")}, hovertemplate: "%{y:.5~g}"};
    const band = chart.low ? [
      {...edge, y: chart.high, name: "expected at most", showlegend: false},
      {...edge, y: chart.low, name: "expected at least", showlegend: false, fill: "tonexty", fillcolor: colour("band")},
    ] : [];
    return [...band, ...chart.lines.map((line, number) => ({
      name: line.name, x: line.x?.map(each => onAxis(source, each)) ?? x, y: line.y,
      mode: line.y.length < 40 && !chart.steps ? "lines+markers" : "lines", marker: {size: 4},
      opacity: line.faint ? 0.3 : 1, showlegend: !line.faint,
      line: {shape, width: line.faint ? 1 : line.x ? 2 : 1.3, color: colour(LINE_COLOURS[(line.colour ?? number) % LINE_COLOURS.length])},
      hovertemplate: chart.percent ? "%{y:.1%}" : "%{y:.7~g}",
    }))];
  };
  function heightOf([from, to]) {
    const series = [...chart.lines.filter(line => !line.faint), {y: chart.low ?? []}, {y: chart.high ?? []}];
    const seen = series.flatMap(line => line.y.filter((y, at) => y !== null && (line.x ?? chart.x)[at] >= from && (line.x ?? chart.x)[at] <= to));
    if (!seen.length) return undefined;
    const ends = seen.reduce(([low, high], y) => [Math.min(low, y), Math.max(high, y)], [Infinity, -Infinity]);
    const [low, high] = padded(ends, chart.lines[0].faint ? 0.3 : 0.06);
    return [ends[0] >= 0 ? Math.max(low, (low - high) / 50) : low, high];
  }
  const upright = (from, to, look) => ({x0: onAxis(source, from), x1: onAxis(source, to), yref: "paper", y0: 0, y1: 1, ...look});
  const shapes = changes.flatMap(change => [
    upright(change.began, change.began, {type: "line", line: {color: colour("lasting"), width: 1}, opacity: change.outcome === "passed" && changes.length > 1 ? 0.35 : 1}),
    change.ended !== null && changes.length < 8 && upright(change.ended, change.ended, {type: "line", line: {color: colour("passed"), width: 1, dash: "dot"}}),
  ]);
  if (chart.reference) shapes.push(upright(...chart.reference, {type: "rect", layer: "below", line: {width: 0}, fillcolor: colour("reference")}));
  const notes = [chart.low && `Green is ${bandName}.`, changes.length && "A red line is where a change began.", chart.note];
  return overTime(id, source, {
    label: "The stream over time", span: padded([chart.x[0], chart.x.at(-1)], 0.005), traces, heightOf,
    yaxis: {tickformat: chart.percent ? ".1~%" : undefined, exponentformat: "SI"},
    more: {shapes: shapes.filter(Boolean), hovermode: "x unified", showlegend: chart.lines.filter(line => !line.faint).length > 1},
    note: notes.filter(Boolean).join(" "),
  });
}

function beforeAndAfter(bars) {
  return plot("", "The column's distribution before and after", (box, draw) => {
    const places = bars.bins.map((_, place) => place);
    const side = (name, shade) => ({
      type: "bar", name, x: places, y: bars[name], marker: {color: colour(shade)},
      hovertext: bars.bins.map(literal), hovertemplate: "%{hovertext}: %{y:.1%}",
    });
    const ticktext = bars.bins.map(name => literal(name.length > 14 ? `${name.slice(0, 13)}…` : name));
    draw([side("before", "before"), side("after", "line")], layoutOf({tickvals: places, ticktext, fixedrange: true, showgrid: false, autotickangles: [0, -45]}, {tickformat: ".1~%"}, {dragmode: false}));
  });
}
