/** An agent with many disks that each have one block staged. A test and the benchmark share this. */
import { readFileSync } from 'node:fs';
import { forEachInParallel } from '../../src/util/parallel.js';
import { GiB } from '../../src/util/units.js';

/** Segments of 16 MiB, and a window that leaves everything staged. */
export const MANY_DISKS_SETTINGS = { pools: { ssd: { path: 'ssd', capacity: '64G' } }, destage: { window: '7d' } };

export const diskNames = (count) => Array.from({ length: count }, (_, index) => `vm${String(index).padStart(4, '0')}`);

const blockOf = (name) => Buffer.alloc(4096, name);

export function createDisks(cluster, host, names) {
  return forEachInParallel(names, 8, (name) => cluster.create(host, name, GiB));
}

export function stageBlocks(cluster, host, names) {
  return forEachInParallel(names, 8, async (name) => {
    const client = await cluster.connect(host, name);
    await client.write(0, blockOf(name));
    client.close();
  });
}

/** Leaves the client connected, as a guest does. */
export async function readBlock(cluster, host, name) {
  const client = await cluster.connect(host, name);
  if (!blockOf(name).equals(await client.read(0, 4096))) throw new Error(`disk ${name} has lost its block`);
  return client;
}

/** What a process has read and written, in all its files and sockets. */
export function transfersOf({ process: { pid } }) {
  const field = (name) => Number(new RegExp(`^${name}: (\\d+)`, 'm').exec(readFileSync(`/proc/${pid}/io`, 'utf8'))[1]);
  return { readBytes: field('rchar'), writtenBytes: field('wchar') };
}
