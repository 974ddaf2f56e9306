// NDNts against the NDN face. Its Interests come in NDNLPv2 with PIT tokens, as a forwarder's do.
//   node ndn-test.js key FOLDER             makes a P-256 key, and prints its certificate for the trust file
//   node ndn-test.js check FOLDER FACE URL  fetches, inserts and deletes
//   node ndn-test.js rate FOLDER FACE URL   prints MB/s for a value of 50 MB, by NDN and by HTTP
import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";

import { consume } from "@ndn/endpoint";
import { Certificate, createVerifier, generateSigningKey, KeyChain, SigningAlgorithmListFull } from "@ndn/keychain";
import { TcpTransport } from "@ndn/node-transport";
import { Component, Interest, Name } from "@ndn/packet";
import { retrieveMetadata } from "@ndn/rdr";
import { BufferChunkSource, discoverVersion, fetch as fetchSegments, serve } from "@ndn/segmented-object";
import { Decoder, Encoder } from "@ndn/tlv";

const [mode, folder, face, url] = process.argv.slice(2);
const keys = KeyChain.open(folder);
const control = new Name("/world/32=amphora");

async function put(name, value) {
  assert.ok((await fetch(`${url}/v1/objects${name}?mode=safe`, { method: "PUT", body: value })).ok);
}

async function get(name) {
  const response = await fetch(`${url}/v1/objects${name}?mode=safe`);
  return response.status === 404 ? null : Buffer.from(await response.arrayBuffer());
}

/** The verifier of whoever signs the face's Data, from the certificate that its key locator names. */
async function faceKey() {
  const data = await consume(new Interest(control.append("challenge"), Interest.MustBeFresh));
  const certificate = Certificate.fromData(await consume(data.sigInfo.keyLocator.name));
  const verifier = await createVerifier(certificate, { algoList: SigningAlgorithmListFull });
  await verifier.verify(certificate.data);
  return verifier;
}

async function status(interest, verifier) {
  const response = new Decoder((await consume(interest, { verifier })).content).read().vd;
  const [code, text, parameters] = [response.read().nni, response.read().text, response.read().vd];
  return { code, text, name: parameters.eof ? null : parameters.decode(Name) };
}

async function sign(verb, signer, ...names) {
  const { content } = await consume(new Interest(control.append("challenge"), Interest.MustBeFresh));
  const parameters = Encoder.encode(names.map((name) => new Name(name)));
  const interest = new Interest(control.append(verb, new Component(8, content)), parameters);
  await signer.sign(interest);
  return interest;
}

async function order(interest, verifier) {
  let now = await status(interest, verifier);
  for (let looks = 0; now.code === 202 && looks < 600; looks++) {
    await sleep(100);
    now = await status(new Interest(now.name, Interest.MustBeFresh), verifier);
  }
  return now;
}

async function check(verifier) {
  for (const size of [0, 5, 8192, 8193, 5_000_000]) {
    const [name, value] = [`/world/ndnts/${size}`, randomBytes(size)];
    await put(name, value);
    const versioned = await discoverVersion(new Name(name), { cOpts: { verifier } });
    assert.ok(versioned.equals((await retrieveMetadata(name, { verifier })).name));
    assert.ok(value.equals(await fetchSegments(versioned, { verifier })), `${size} bytes`);
  }
  assert.equal((await consume(new Interest("/world/absent", Interest.CanBePrefix), { verifier })).contentType, 3);

  const [signer, value] = [await keys.getKey((await keys.listKeys())[0], "signer"), randomBytes(100_000)];
  const producer = serve("/producer/map/54=%01", new BufferChunkSource(value), { signer, pOpts: { announcement: false } });
  const insertion = await sign("insert", signer, "/world/map", "/producer/map/54=%01");
  const stored = await order(insertion, verifier);
  assert.equal(stored.code, 200, stored.text);
  assert.ok(value.equals(await get("/world/map")) && value.equals(await fetchSegments(stored.name, { verifier })));

  const [stranger] = await generateSigningKey("/stranger");
  assert.equal((await order(await sign("delete", stranger, "/world/map"), verifier)).code, 403);
  assert.equal((await order(await sign("delete", signer, "/world/map"), verifier)).code, 200);
  assert.equal((await order(insertion, verifier)).code, 409);
  assert.equal(await get("/world/map"), null);
  producer.close();
}

async function rate(verifier) {
  const size = 50_000_000;
  await put("/world/large", randomBytes(size));
  const versioned = await discoverVersion(new Name("/world/large"));
  const ways = {
    http: () => get("/world/large"),
    ndn: () => fetchSegments(versioned),
    verified: () => fetchSegments(versioned, { verifier }),
  };
  for (const [way, read] of Object.entries(ways)) {
    const rates = [];
    for (let round = 0; round < 5; round++) {
      const began = performance.now();
      assert.equal((await read()).length, size);
      rates.push(Math.round(size / 1000 / (performance.now() - began)));
    }
    console.log(way, rates.sort((a, b) => a - b).join(" "));
  }
}

if (mode === "key") {
  const [privateKey, publicKey] = await generateSigningKey(keys, "/producer");
  const certificate = await Certificate.selfSign({ privateKey, publicKey });
  console.log(Buffer.from(Encoder.encode(certificate.data)).toString("base64").replace(/.{64}/g, "$&\n").trim());
} else {
  const [host, port] = face.split(":");
  const link = await TcpTransport.createFace({}, host, Number(port));
  await { check, rate }[mode](await faceKey());
  link.close();
}
