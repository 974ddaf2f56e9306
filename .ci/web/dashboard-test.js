// Usage: dashboard-test.js OPEN_URL ROGUE_URL. The second gateway has the token "sesame", and a player whose name is HTML.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [open, rogue] = process.argv.slice(2);
const markup = "<img src=x onerror=alert(1)>";
const headers = { authorization: "Bearer sesame" };
const written = await fetch(`${rogue}/v1/objects/html/${encodeURIComponent(markup)}?mode=safe&at=300,300`, { method: "PUT", headers, body: markup });
assert.equal(written.status, 200);

const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"] });
const page = await browser.newPage();
const trouble = [];
page.on("pageerror", (error) => trouble.push(error));
page.on("dialog", (dialog) => trouble.push(`script ran: ${dialog.message()}`));
page.on("request", (request) => [open, rogue, "data:"].some((own) => request.url().startsWith(own)) || trouble.push(request.url()));

await page.goto(open);
await page.locator("#dots rect").first().waitFor({ state: "attached" });
assert.equal(await page.locator("#cells polygon").count(), 1);
assert.deepEqual([await page.locator("#players > g").count(), await page.locator("#players .super-peer").count()], [4, 1]);
assert.ok((await page.locator("#players text").allTextContents()).includes(markup));
await page.locator("#groups tr", { hasText: "healthy" }).waitFor();
await page.locator("#roll tr", { hasText: markup }).getByText("online").waitFor();
await page.locator("#traffic tr", { hasText: "repair" }).waitFor();
await page.locator("#members tr", { hasText: "leader" }).waitFor();

await page.fill("#prefix", "no slash");
await page.click("#browse button");
await page.locator("#listing", { hasText: "must start with /" }).waitFor();
await page.fill("#prefix", "/html");
await page.click("#browse button");
await page.click("#objects button");
await page.locator("#value:visible").waitFor();
assert.deepEqual(await page.locator("#objects td").allTextContents(), [`/html/${markup}`, String(markup.length), "300, 300", markup]);
assert.equal(await page.textContent("#value"), `/html/${markup}\n\n${markup}`);
assert.equal(await page.locator("img").count(), 0);

await page.goto(rogue);
await page.fill("#token", "sesame");
await page.click("#login button");
await page.locator("#state", { hasText: `as seen by ${markup}` }).waitFor();

await browser.close();
assert.deepEqual(trouble, []);
console.log("Dashboard: ok");
