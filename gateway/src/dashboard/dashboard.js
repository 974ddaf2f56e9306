// Names and players are other people's text, so they only ever become text nodes.

/** @typedef {[number, number]} Point */
/** @typedef {{node: string, player: string, at: Point, accuses: string[], metered: boolean, rate: number, latency_ms: number}} Player */
/** @typedef {{id: number, site: Point, cell: Point[], super_peer: string, members: number, copies: number, players: Player[]}} Group */
/** @typedef {{id: string, addresses: string[], leader: boolean, voter: boolean, reachable: boolean}} Member */
/** @typedef {{name: string, min: Point, max: Point, group_size: number, replicas: number, groups: Group[], directory: Member[], keepers: string[]}} World */
/** @typedef {{upload_budget: number | null, metered: boolean, bytes_per_second: Record<string, {sent: number, received: number}>}} Connection */
/** @typedef {{player: string, nodes: number, sent_per_second: number, received_per_second: number, stored_bytes: number, accused_by: string[], banned: boolean}} Report */
/** @typedef {{name: string, size: number, at: Point | null, writer: string}} Listed */
/** @typedef {{objects: Listed[], cursor: string | null}} Page */

/** The longer side of the map, in the picture's units. */
const SIDE = 1000;
const HISTORY = 60;
const PREVIEW_BYTES = 4096;

/** @type {{rate: number[], latency: number[]}} */
const history = { rate: [], latency: [] };
/** @type {Page} */
let everything = { objects: [], cursor: null };
/** @type {{prefix: string, cursor: string | null, next: string | null}} */
const browser = { prefix: "/", cursor: null, next: null };

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const input = (id) => /** @type {HTMLInputElement} */ (byId(id));
/** @param {unknown} error */
const why = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} path @param {Record<string, string>} [headers] @returns {Promise<Response>} */
async function call(path, headers = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(path, { headers: token ? { ...headers, authorization: `Bearer ${token}` } : headers });
  byId("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error((await response.json()).detail);
  return response;
}

/** @param {string} tag @param {Record<string, string | number>} attributes @param {...(Node | string)} children */
function shape(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
  element.append(...children);
  return element;
}

/** @param {string} tag @param {string} className @param {...(Node | string)} children */
function html(tag, className, ...children) {
  const element = Object.assign(document.createElement(tag), { className });
  element.append(...children);
  return element;
}

/** @param {...(Node | string)} cells */
const row = (...cells) => html("tr", "", ...cells.map((cell) => html("td", "", cell)));

/** @template {HTMLElement | SVGElement} T @param {T} element @param {Group} group @returns {T} */
function tint(element, group) {
  // The golden angle keeps the hues of consecutive groups far apart.
  element.style.setProperty("--hue", String((group.id * 137.5 + 60) % 360));
  return element;
}

/** @param {string} name */
function readable(name) {
  try {
    return name.split("/").map((component) => decodeURIComponent(component).replaceAll("/", "%2F")).join("/");
  } catch {
    return name;
  }
}

/** @param {World} world */
function drawMap({ min, max, groups }) {
  const scale = SIDE / Math.max(max[0] - min[0], max[1] - min[1]);
  /** @param {Point} point @returns {Point} */
  const place = ([x, y]) => [(x - min[0]) * scale, (max[1] - y) * scale];
  byId("map").setAttribute("viewBox", `-12 -12 ${(max[0] - min[0]) * scale + 24} ${(max[1] - min[1]) * scale + 24}`);
  byId("cells").replaceChildren(...groups.filter((group) => group.cell.length).map((group) => {
    const corners = group.cell.map(place);
    const [x, y] = [0, 1].map((axis) => corners.reduce((sum, corner) => sum + corner[axis], 0) / corners.length);
    return tint(shape("g", {}, shape("polygon", { points: corners.join(" ") }), shape("text", { x, y }, String(group.id))), group);
  }));
  byId("dots").replaceChildren(...everything.objects.flatMap(({ name, at }) => {
    return at ? [shape("rect", { x: place(at)[0] - 2, y: place(at)[1] - 2, width: 4, height: 4 }, shape("title", {}, readable(name)))] : [];
  }));
  byId("spokes").replaceChildren(...groups.flatMap((group) => {
    const leader = group.players.find((player) => player.node === group.super_peer);
    if (!leader) return [];
    const [x1, y1] = place(leader.at);
    return group.players.map(({ at }) => tint(shape("line", { x1, y1, x2: place(at)[0], y2: place(at)[1] }), group));
  }));
  const markers = groups.flatMap((group) => group.players.map((player) => {
    const attributes = { class: player.node === group.super_peer ? "super-peer" : "peer", transform: `translate(${place(player.at)})` };
    return tint(shape("g", attributes, shape("circle", { r: 6 }), shape("text", { y: -17 }, player.player)), group);
  }));
  const leads = (/** @type {SVGElement} */ marker) => Number(marker.classList.contains("super-peer"));
  byId("players").replaceChildren(...markers.sort((a, b) => leads(a) - leads(b)));
}

/** @param {Player[]} players */
const rateOf = (players) => players.reduce((sum, player) => sum + player.rate, 0);

/** @param {"rate" | "latency"} name @param {number} value @param {number} digits */
function plot(name, value, digits) {
  const values = (history[name] = [...history[name], value].slice(-HISTORY));
  const top = Math.max(...values, Number.EPSILON);
  byId(name).textContent = value.toFixed(digits);
  const points = values.map((past, index) => `${(HISTORY * index) / Math.max(values.length - 1, 1)},${20 - (18 * past) / top}`);
  byId(`${name}-line`).firstElementChild?.setAttribute("points", points.join(" "));
}

/** @param {World} world */
function drawPanels({ name, groups, directory, keepers, group_size, replicas }) {
  const players = groups.flatMap((group) => group.players);
  byId("world").textContent = name;
  byId("count-players").textContent = String(players.length);
  byId("count-groups").textContent = String(groups.length);
  byId("count-objects").textContent = `${everything.objects.length}${everything.cursor ? "+" : ""}`;
  plot("rate", rateOf(players), 0);
  plot("latency", players.reduce((sum, player) => sum + player.rate * player.latency_ms, 0) / (rateOf(players) || 1), 1);

  byId("groups").replaceChildren(...groups.map((group) => {
    const wanted = Math.min(replicas, group.players.filter((player) => !player.metered).length);
    const health = group.members ? (group.copies < wanted ? ["busy", "repairing"] : ["good", "healthy"]) : ["bad", "no answer"];
    const leader = group.players.find((player) => player.node === group.super_peer)?.player ?? group.super_peer;
    const label = html("span", "", tint(html("i", ""), group), String(group.id));
    return row(label, leader, `${group.members} of ${group_size}`, `${group.copies} of ${wanted}`, rateOf(group.players).toFixed(0), html("span", health[0], health[1]));
  }));
  byId("keepers").textContent = `with ${keepers.length} ${keepers.length === 1 ? "keeper" : "keepers"}`;
  byId("members").replaceChildren(...directory.map(({ id, addresses, leader, voter, reachable }) => {
    const role = leader ? "leader" : voter ? "follower" : "learner";
    return row(id, addresses.join(" "), role, reachable ? html("span", "good", "up") : html("span", "bad", "unreachable"));
  }));

  const accused = players.flatMap((player) => player.accuses);
  const charges = [...new Set(accused)].map((player) => `${player} (says ${accused.filter((other) => other === player).length} of ${players.length})`);
  Object.assign(byId("forgers"), { hidden: !charges.length, textContent: `Forged records came from ${charges.join(", ")}.` });
}

/** @param {number} bytes */
const kilobytes = (bytes) => (bytes / 1000).toFixed(1);

/** @param {Report[]} players */
function drawRoll(players) {
  byId("roll").replaceChildren(...players.map(({ player, nodes, sent_per_second, received_per_second, stored_bytes, accused_by, banned }) => {
    const state = banned ? html("span", "bad", "banned") : html("span", nodes ? "good" : "", nodes ? "online" : "offline");
    return row(player, state, kilobytes(sent_per_second), kilobytes(received_per_second), kilobytes(stored_bytes), html("span", "bad", accused_by.join(", ")));
  }));
}

/** @param {Connection} connection */
function drawConnection({ upload_budget, metered, bytes_per_second }) {
  byId("allowance").textContent = [upload_budget && `at most ${kilobytes(upload_budget)} kB/s up`, metered && "metered"].filter(Boolean).join(", ");
  byId("traffic").replaceChildren(...Object.entries(bytes_per_second).map(([purpose, { sent, received }]) => row(purpose, kilobytes(sent), kilobytes(received))));
}

/** @param {Listed} object */
async function showValue({ name, size }) {
  const text = call(`v1/objects${name}`, size ? { range: `bytes=0-${PREVIEW_BYTES - 1}` } : {}).then((response) => response.text());
  const shown = await text.catch((error) => `Cannot show the value here: ${why(error)}`);
  Object.assign(byId("value"), { hidden: false, textContent: `${readable(name)}\n\n${shown}${size > PREVIEW_BYTES ? "…" : ""}` });
}

async function browse() {
  const query = new URLSearchParams({ prefix: browser.prefix, ...(browser.cursor ? { cursor: browser.cursor } : {}) });
  const asked = JSON.stringify([browser.prefix, browser.cursor]);
  /** @type {Page & {error?: string}} */
  const page = await call(`v1/objects?${query}`).then((response) => response.json(), (error) => ({ objects: [], cursor: null, error: why(error) }));
  if (asked !== JSON.stringify([browser.prefix, browser.cursor])) return;
  browser.next = page.cursor;
  byId("more").hidden = !page.cursor;
  byId("listing").textContent = page.error ?? "";
  byId("objects").replaceChildren(...page.objects.map((object) => {
    const link = Object.assign(html("button", "", readable(object.name)), { onclick: () => showValue(object) });
    return row(link, String(object.size), object.at?.map((coordinate) => Number(coordinate.toPrecision(4))).join(", ") ?? "–", object.writer);
  }));
}

/** Repeats `work` with a pause after each time, while the page is in view. @param {number} pause @param {() => Promise<void>} work */
async function repeat(pause, work) {
  for (;;) {
    if (!document.hidden) await work().catch((error) => Object.assign(byId("state"), { className: "bad", textContent: why(error) }));
    await new Promise((resolve) => setTimeout(resolve, pause));
  }
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", input("token").value);
};
byId("browse").onsubmit = (event) => {
  event.preventDefault();
  Object.assign(browser, { prefix: input("prefix").value, cursor: null });
  browse();
};
byId("more").onclick = () => {
  browser.cursor = browser.next;
  browse();
};

repeat(1000, async () => {
  const [world, status] = await Promise.all(["v1/map", "v1/status"].map(async (path) => (await call(path)).json()));
  drawMap(world);
  drawPanels(world);
  drawConnection(status);
  const trouble = status.connected ? (status.directory_up ? "" : "the directory is down") : "cut off from the world";
  Object.assign(byId("state"), { className: trouble ? "bad" : "", textContent: `as seen by ${status.player}, ${status.role}${trouble && `: ${trouble}`}` });
});
repeat(3000, async () => drawRoll((await (await call("v1/players")).json()).players));
repeat(3000, async () => {
  everything = await (await call("v1/objects?limit=1000")).json();
  await browse();
});
