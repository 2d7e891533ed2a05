/** Packs and unpacks the stored fixtures, and says what their disks hold. It takes nothing from the product. */
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { crc32 } from '@node-rs/crc32';
import { expect } from 'chai';
import { filesIn } from '../support/files.js';

export const FIXTURES = fileURLToPath(new URL('../fixtures/formats', import.meta.url));
export const DISK_BYTES = 2 ** 20;
const SECTOR_BYTES = 512;
/** The catalog names images by their absolute paths. In an archive, those start here. */
const PACKED_ROOT = '/fixture';

export const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** No two sectors are alike, in one write or across writes, and yet they compress well. */
export function dataOf({ label, offset, length }) {
  const data = Buffer.alloc(length);
  for (let at = 0; at < length; at += SECTOR_BYTES)
    data.fill(`${label} at ${offset + at};`, at, Math.min(at + SECTOR_BYTES, length));
  return data;
}

export function contentsAfter(changes) {
  const disk = Buffer.alloc(DISK_BYTES);
  for (const change of changes)
    disk.set(change.kind === 'write' ? dataOf(change) : Buffer.alloc(change.length), change.offset);
  return disk;
}

export function expectContents(name, found, changes) {
  const expected = contentsAfter(changes);
  expect(found.length, name).to.equal(DISK_BYTES);
  if (!found.equals(expected))
    expect.fail(`${name} differs at byte ${found.findIndex((it, at) => it !== expected[at])}`);
}

export function send(client, change) {
  return client[change.kind](change.offset, change.kind === 'write' ? dataOf(change) : change.length);
}

/** Changes the content of a JSON document, which must be whole, and gives it its new checksum. */
export function editDocument(path, edit) {
  const { content, ...envelope } = JSON.parse(readFileSync(path, 'utf8'));
  if (envelope.checksum !== crc32(JSON.stringify(content))) throw new Error(`${path} fails its checksum`);
  edit(content);
  const edited = { ...envelope, checksum: crc32(JSON.stringify(content)), content };
  writeFileSync(path, `${JSON.stringify(edited, null, 2)}\n`);
}

/** Replaces the start of every stored path. Only documents and heartbeats hold any. */
function relocate(directory, from, to) {
  const replaced = (text) => text.replaceAll(`${from}/`, JSON.stringify(`${to}/`).slice(1, -1));
  for (const path of filesIn(directory).filter((it) => /\.json$|\/hosts\//.test(it))) {
    const text = readFileSync(path, 'latin1');
    if (!text.includes(`${from}/`)) continue;
    if (path.endsWith('.json'))
      editDocument(path, (content) => Object.assign(content, JSON.parse(replaced(JSON.stringify(content)))));
    else writeFileSync(path, Buffer.concat([Buffer.from(replaced(text)), Buffer.alloc(text.length, ' ')], text.length));
    if (dirname(path) !== join(directory, 'state/forebay')) continue;
    const { logId, catalog } = JSON.parse(readFileSync(path, 'utf8')).content;
    renameSync(path, join(dirname(path), `${logId}-${sha256(catalog).slice(0, 8)}.json`));
  }
}

export function pack(directory, names, archive) {
  relocate(directory, directory, PACKED_ROOT);
  const anonymous = ['--sort=name', '--owner=0', '--group=0', '--numeric-owner', '--mtime=@0'];
  const compressed = execFileSync('tar', ['-c', '--sparse', '-I', 'gzip -9n', ...anonymous, '-C', directory, ...names]);
  writeFileSync(archive, compressed, { flag: 'wx' });
}

/** Gives the manifest: for each disk its changes, and for each snapshot or copy how many of them it holds. */
export function unpack(name, directory) {
  mkdirSync(directory, { recursive: true });
  execFileSync('tar', ['-xzmf', join(FIXTURES, name), '--no-same-owner', '-C', directory]);
  relocate(directory, PACKED_ROOT, directory);
  return JSON.parse(readFileSync(join(directory, 'manifest.json'), 'utf8'));
}
