// Each screen is a function from its documents to its elements.
"use strict";

const LEFT_OUT = "This file leaves out its pictures, to stay small. jaxdrift serve shows them, from a checkpoint.";

function incidentTable(source, incidents) {
  const where = incident => [
    link("incident", incident.id, source, incident.common && !source.models ? incident.common : incident.where),
    incident.streams > 1 && !source.models && aside(incident.common ? `${incident.where}: ` : "", incident.examples.join(", "), incident.streams > incident.examples.length && ", …"),
  ];
  return table(`incidents-${source.name}`, [
    ["Where", "name", where],
    ["What", "", incident => [incident.what, source.models && incident.common && aside(`Mostly where ${incident.common}`)]],
    ["Began about", "short", incident => incident.when],
    ["Outcome", "short", incident => [tag(incident.outcome), incident.kind === "sudden" && tag("sudden")]],
  ], incidents);
}

function modelTable(source) {
  return [element("h2", {}, "Models"), table(`models-${source.name}`, [
    ["Model", "name", model => link("model", model.name, source)],
    ["State", "short", model => tag(model.state)],
    ["Error", "", model => model.error],
    ["Moved", "", model => model.moved],
  ], source.models, 8), aside("Names in brackets are not columns. [rows] is the traffic, [labels] the true values, and [joint] the correlations between features.")];
}

function sourceScreen(source, route) {
  const title = state.sources.length > 1 && element("h2", {}, source.name);
  const problem = source.problem && element("p", {class: "caution", role: "alert"}, source.problem);
  if (!source.incidents) return element("section", {class: "source"}, title, problem);
  const wanted = incident => ["outcome", "kind"].every(name => !route.get(name) || route.get(name) === incident[name]);
  const incidents = source.incidents.filter(wanted);
  const list = source.incidents.length > 0 && [
    timeline(source, incidents),
    source.models && modelTable(source),
    element("h2", {}, "Incidents"),
    element("div", {class: "filters"},
      filter("outcome", "Outcome", ["lasting", "open", "passed"], source),
      filter("kind", "Kind", ["sudden", "drift"], source),
      element("span", {class: "aside"}, `${grouped(incidents.length)} of ${grouped(source.incidents.length + source.unlisted)}, the largest first`)),
    incidentTable(source, incidents),
    aside("Changes that began together are one incident. It is open until it has held long enough to be lasting, or has passed."),
    source.unlisted > 0 && aside(`The ${grouped(source.unlisted)} smallest are not listed.`),
  ];
  return element("section", {class: "source"},
    title, problem, heading(source.headline),
    aside(source.lines.join(" "), source.latest && ` The latest ${source.step} is of ${source.latest}.`),
    list || (source.models && modelTable(source)), source.cautions.map(caution), source.left_out && aside(source.left_out));
}

const homeScreen = route => state.sources.map(source => sourceScreen(source, route));

const timeWords = change => `from about ${change.when}${change.until ? `, back by ${change.until}` : ""}`;

function changeTable(id, source, changes, first) {
  return table(id, [first, ["What", "", change => change.what], ["When", "when", timeWords], ["Outcome", "short", change => tag(change.outcome)]], changes);
}

function changeBlock(source, change, ...children) {
  return element("section", {class: "change"},
    element("h3", {}, link("stream", change.stream, source), `: ${change.what}`),
    aside(tag(change.outcome), timeWords(change)), children);
}

async function incidentScreen(id, sources) {
  const source = sources.find(each => each.incidents.some(incident => incident.id === id));
  if (!source) {
    return [heading("This incident is not here."), aside("It may not have been saved yet, or it may be of another monitor, or have been dropped with age."), homeScreen(new URLSearchParams())];
  }
  const incident = source.incidents.find(each => each.id === id);
  const {changes = [], unlisted} = await fetchDocument("incident", id, source) ?? {};
  const drawn = changes.filter(change => change.chart || change.bars);
  const models = [...new Set(changes.map(change => change.model))].filter(Boolean).slice(0, 12);
  const picture = (change, number) => {
    const figure = change.bars ? beforeAndAfter(change.bars) : streamChart(`incident ${id} ${number}`, source, change.chart, [change], "what was expected without the change");
    const whole = element("p", {}, link("stream", change.stream, source, "The whole stream"), change.until && `. It was back by ${change.until}.`);
    return changes.length > 1 ? changeBlock(source, change, figure) : element("section", {class: "change"}, figure, whole);
  };
  const others = changes.filter(change => !drawn.includes(change));
  return [
    heading(`${incident.where}: ${incident.what}`),
    element("p", {}, tag(incident.outcome), tag(incident.kind), `It began about ${incident.when}.`,
      incident.common && [source.models ? " It is mostly where " : " Its streams share ", element("b", {}, incident.common), "."]),
    models.length > 0 && element("p", {}, "All of ", models.map((model, number) => [number > 0 && ", ", link("model", model, source)])),
    !changes.length && caution(LEFT_OUT),
    changes.length > 0 && !drawn.length && aside("No rows are kept from that time, so there is no picture."),
    drawn.filter(change => change.chart).map(picture),
    element("div", {class: "panels"}, drawn.filter(change => change.bars).map(picture)),
    others.length > 0 && [
      element("h2", {}, drawn.length ? "Its other changes" : "Its changes"),
      changeTable("changes", source, others, ["Stream", "name", change => link("stream", change.stream, source)]),
    ],
    unlisted > 0 && aside(`${grouped(unlisted)} smaller changes are not listed.`),
  ];
}

// The first of `sources` that has a document, and that document.
async function firstWith(kind, key, sources) {
  for (const source of sources) {
    const found = await fetchDocument(kind, key, source);
    if (found) return [source, found];
  }
  return [];
}

const incidentColumn = source => ["Incident", "short", change => link("incident", change.incident, source, "Show")];

async function streamScreen(name, sources) {
  const [source, stream] = await firstWith("stream", name, sources);
  if (!stream) {
    const row = (await streamRows(sources)).find(each => each.name === name);
    return [heading(name), row ? [streamTable([row]), caution(LEFT_OUT)] : caution("There is no such stream.")];
  }
  const panel = change => element("section", {}, element("h3", {}, change.what), aside(tag(change.outcome), timeWords(change)), beforeAndAfter(change.bars));
  return [
    heading(name),
    stream.chart ? streamChart(`stream ${name}`, source, stream.chart, stream.changes, "what the present baseline expects of a row") : !source.models && aside("No rows of it are kept."),
    element("div", {class: "panels"}, stream.changes.filter(change => change.bars).slice(0, 8).map(panel)),
    element("h2", {}, stream.changes.length ? "Changes, the latest first" : "It has not changed."),
    changeTable("changes", source, stream.changes, incidentColumn(source)),
    stream.unlisted > 0 && aside(`${grouped(stream.unlisted)} earlier changes are not listed.`),
  ];
}

async function modelScreen(name, sources) {
  const [source, model] = await firstWith("model", name, sources);
  if (!model) return [heading(name), caution(sources.some(each => each.models?.some(row => row.name === name)) ? LEFT_OUT : "There is no such model.")];
  const level = ({stream, chart, changes}) => [
    element("h2", {}, link("stream", stream, source)),
    chart ? streamChart(`model ${stream}`, source, chart, changes) : aside("Nothing is known of it yet."),
    changeTable(`changes ${stream}`, source, changes, incidentColumn(source)),
  ];
  const drawn = model.columns.filter(change => change.bars && change.outcome !== "passed");
  const others = model.columns.filter(change => !drawn.includes(change));
  return [
    heading(name, " ", tag(source.models.find(row => row.name === name)?.state ?? "")),
    model.levels.slice(0, 1).map(level),
    element("h2", {}, drawn.length ? "Columns that moved" : others.length ? "Other changes in columns" : "No column has moved."),
    element("div", {class: "panels"}, drawn.map(change => changeBlock(source, change, beforeAndAfter(change.bars)))),
    drawn.length > 0 && others.length > 0 && element("h2", {}, "Other changes in columns"),
    changeTable("columns", source, others, ["Column", "name", change => link("stream", change.stream, source)]),
    model.levels.slice(1).map(level),
  ];
}

async function streamRows(sources) {
  const each = await Promise.all(sources.map(async source => {
    source.rows ??= fetchDocument("streams", "", source).then(columns => columns.name.map((name, at) => ({
      source, name, lower: name.toLowerCase(), status: columns.status[at], alarms: columns.alarms[at], rows: columns.rows[at], change: columns.change[at],
    })));
    return source.rows;
  }));
  return each.flat();
}

function streamTable(rows) {
  return table("streams", [
    ["Stream", "name", row => [link("stream", row.name, row.source), state.sources.length > 1 && aside(row.source.name)]],
    ["Largest change", "", row => row.change],
    ["Status", "short", row => element("span", {class: row.status === "drifted" && "drifted"}, row.status)],
    ["Alarms", "number", row => grouped(row.alarms)],
    ["Rows", "number", row => grouped(row.rows)],
  ], rows, 50);
}

async function streamsScreen(query, sources) {
  const words = query.toLowerCase().split(/\s+/).filter(Boolean);
  const rows = await streamRows(sources);
  const found = rows.filter(row => words.every(word => row.lower.includes(word) || row.status.includes(word)));
  return [
    heading(words.length ? `${grouped(found.length)} of ${grouped(rows.length)} streams` : `All ${grouped(rows.length)} streams`),
    aside("A stream is learning its reference, watching if it has not alarmed, or drifted if it has. The search takes words of names and of statuses."),
    streamTable(found),
  ];
}
