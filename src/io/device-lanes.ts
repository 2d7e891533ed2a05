/**
 * Keeps one hung device from taking all of the thread pool: each storage call waits its turn in a lane of the device that
 * it touches. `bounded-fs.ts` has the calls on paths and `descriptor.ts` those on open files. ESLint keeps the rest of the
 * server from making its own.
 */
import { readlink } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { errorCode, IoError } from '../util/errors.js';
import { Batcher } from './batched-io.js';
import { Lane } from './lane.js';
import { mountOf, recentMounts } from './mounts.js';

/** Images and difference files lie on a datastore, and count as `image`. All other files count as `pool`. */
export type Use = 'image' | 'pool';

export interface DataLanes {
  readonly reads: Lane;
  readonly writes: Lane;
  readonly batchedReads: Batcher;
  readonly batchedWrites: Batcher;
}

/**
 * Reads are apart from writes, because a frozen file system blocks only writes, and leases and guests need the reads.
 * Images are apart from the rest, so that destaging cannot hold up a catalog or a pool on the same file system.
 */
export class DeviceLanes {
  /** Calls that change nothing: `stat`, listing, reading a small file, locks. */
  readonly lookups = new Lane(16);
  /** Calls that make, rename or remove a name, or write a small file. */
  readonly changes = new Lane(16);
  /** Opening a file for writing, and closing it. A frozen file system blocks only some of these. */
  readonly handles = new Lane(8);
  readonly image = dataLanes(16, 1);
  readonly pool = dataLanes(40, 2);
}

function dataLanes(mostCalls: number, mostReadBatches: number): DataLanes {
  return {
    reads: new Lane(mostCalls),
    writes: new Lane(mostCalls),
    batchedReads: new Batcher(mostReadBatches),
    batchedWrites: new Batcher(1),
  };
}

const devices = new Map<string, DeviceLanes>();

/** @param device `major:minor`, or any other name for storage that hangs as one */
export function lanesOf(device: string): DeviceLanes {
  if (!devices.has(device)) devices.set(device, new DeviceLanes());
  return devices.get(device)!;
}

export type PathLane = 'lookups' | 'changes' | 'handles';

/**
 * Runs a call in a lane of the mount that a path leads to.
 * @param path for a call on a name in a directory, that directory
 */
export async function onPath<T>(path: string, lane: PathLane, call: () => Promise<T>): Promise<T> {
  return onMount(await followLinks(path), lane, call);
}

/** Fails at once if the lane is swamped. Callers time out and retry, so calls would pile up while storage hangs. */
function onMount<T>(realPath: string, name: PathLane, call: () => Promise<T>): Promise<T> {
  const mount = mountOf(realPath, recentMounts());
  const lane = lanesOf(mount.device)[name];
  if (!lane.isSwamped) return lane.run(call);
  return Promise.reject(new IoError('EIO', `the file system at ${mount.path} does not answer`));
}

const MOST_LINKS = 40;
const MOST_REMEMBERED = 50_000;
const REMEMBERED_FOR_MS = 10_000;

/** What each name was last seen to link to, or null if it is no link. */
const links = new Map<string, { target: string | null; seenAtMs: number }>();

/**
 * Like `realpath`, but the path need not exist. `realpath` could hang on any mount along the path, so no lane is right for
 * it. This function resolves one name at a time, each in a lane of the mount that holds it.
 */
export async function followLinks(given: string, linksLeft = MOST_LINKS): Promise<string> {
  const path = resolve(given);
  if (path === '/' || recentMounts().has(path)) return path;
  const directory = await followLinks(dirname(path), linksLeft);
  const name = join(directory, basename(path));
  const target = linksLeft === 0 || recentMounts().has(name) ? null : await readLink(name);
  return target === null ? name : followLinks(resolve(directory, target), linksLeft - 1);
}

async function readLink(name: string): Promise<string | null> {
  const known = links.get(name);
  const nowMs = performance.now();
  if (known && nowMs - known.seenAtMs < REMEMBERED_FOR_MS) return known.target;
  // Others go on with the old answer while this caller asks again.
  if (known) known.seenAtMs = nowMs;
  const target = await onMount(name, 'lookups', () =>
    readlink(name).catch((error: unknown) => (errorCode(error) === 'EINVAL' ? null : undefined)),
  );
  if (links.size >= MOST_REMEMBERED) links.clear();
  // EINVAL means that the name is no link. After any other failure, the caller's own call will fail too and report it.
  if (target === undefined) links.delete(name);
  else links.set(name, { target, seenAtMs: nowMs });
  return target ?? null;
}
