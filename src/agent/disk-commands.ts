/** What an operator can do to a cluster's disks, other than move them. */
import { realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { Catalog } from '../catalog/catalog.js';
import { mayHaveStagedWrites } from '../catalog/record.js';
import type { SharedState } from '../catalog/record.js';
import type { ProgressListener } from '../cluster/calls.js';
import { newRecord } from '../disk/open.js';
import { ForebayError, ignore, UsageError } from '../io/errors.js';
import { formatSize } from '../io/units.js';
import { isUri } from '../nbd/uri.js';
import type { ClusterAgent } from './cluster-agent.js';
import { drainDisk } from './drain.js';
import type { Host } from './host.js';
import { createImage, findImage, growImage, refuseUnlessRaw } from './image.js';
import { LoneDisk } from './lone-disk.js';
import { hasSpare } from './mirroring/failovers.js';
import { clusterMarkBeside, Pairing } from './pairing.js';
import { inDatastore, inPools } from './placement/choose.js';
import type { RequestOf } from './requests.js';

/** Each open disk keeps half a dozen file descriptors, and `status` reads every record. */
const MOST_DISKS = 4096;

export function createDisk(agent: ClusterAgent, request: RequestOf<'create'>): Promise<string> {
  return inPools(agent, request, (pools) =>
    inDatastore(agent.host, request.datastore, async (datastore, path) => {
      const image = join(path, `${request.disk}.raw`);
      await checkNewDisk(agent.host, request.disk, pools, image);
      await createImage(agent.host.env, image, request.sizeBytes);
      try {
        return await enterDisk(agent, { ...request, command: 'add', datastore, image, knownRaw: true }, pools);
      } catch (error) {
        // Another host may have made a disk of this name in another datastore.
        const found = (await agent.host.storage.findDisk(request.disk))?.record;
        if (found && found.image !== (await findImage(image)).name) await agent.host.env.files.remove(image);
        throw error;
      }
    }),
  );
}

export function addDisk(agent: ClusterAgent, request: RequestOf<'add'>): Promise<string> {
  return inPools(agent, request, (pools) => enterDisk(agent, request, pools));
}

async function enterDisk(agent: ClusterAgent, request: RequestOf<'add'>, pools: string[]): Promise<string> {
  const { config, env, storage } = agent.host;
  const name = request.disk;
  await checkNewDisk(agent.host, name, pools, request.image);
  const source = await findImage(request.image);
  if (!source.exists)
    throw new UsageError(
      `${source.name} does not exist on host ${config.hostId}. Check the path, or use forebay disk create.`,
    );
  const datastore = request.datastore ?? (await datastoreOf(agent.host, source.name));
  const last = await storage.catalog.read(name);
  if (last && !last.record.shared?.removed) throw exists(name);
  // The term goes on rising, since agents remember that of the name's last disk.
  const writer = { host: null, term: (last?.record.shared?.writer.term ?? 0) + 1 };
  const shared: SharedState = {
    datastore,
    pools,
    copies: pools.length,
    order: null,
    priority: request.priority ?? 'normal',
    mode: 'write-back',
    allow: [],
    writer,
    placed: false,
    unfenced: [],
    removed: false,
  };
  const record = { ...newRecord(env, config.cluster), image: source.name, owner: agent.host.asOwner, shared };
  const image = await storage.openImage({ name, record });
  try {
    if (image.sizeBytes === 0) throw new UsageError(`${source.name} is empty. Name another image.`);
    if (!request.knownRaw) await refuseUnlessRaw(source, image);
    await storage.catalog.update({ name, version: last?.version ?? 0 }, { ...record, sizeBytes: image.sizeBytes });
  } finally {
    await image.close();
  }
  if (source.kind === 'file')
    await env.files.writeText(clusterMarkBeside(source.name), `disk ${name} in cluster ${config.cluster}\n`);
  await agent.disk(name).reach();
  return source.name;
}

export async function drain(
  agent: ClusterAgent,
  request: RequestOf<'drain'>,
  onProgress: ProgressListener,
): Promise<number> {
  const { env, storage } = agent.host;
  if (!mayHaveStagedWrites((await storage.readDisk(request.disk)).record)) return 0;
  return agent.atOwner(request, onProgress, async (disk, tenure) => {
    try {
      const draining = drainDisk(env.clock, tenure, onProgress);
      agent.pace();
      return await draining;
    } catch (error) {
      if (!tenure.disk.isDestagingStopped) throw error;
      await disk.settled();
      return drain(agent, request, onProgress);
    }
  });
}

export function setDisk(agent: ClusterAgent, request: RequestOf<'set'>, onProgress: ProgressListener): Promise<void> {
  const { placement, storage } = agent.host;
  const { order, priority, mode, allow, copies } = request;
  const changes = Object.fromEntries(
    Object.entries({ order, priority, mode, allow, copies }).filter(([, it]) => it !== undefined),
  );
  return agent.atOwner(request, onProgress, async (disk, asked) => {
    const { entry, pools } = asked;
    const pool = pools[0]!;
    if (storage.pool(pool).isLocal && (mode === 'write-back' || copies === 2))
      throw new UsageError(
        `pool ${pool} is local, so its disks are always write-through, with one copy. Nothing was changed.`,
      );
    if ((copies ?? 0) > asked.shared.copies && !(await hasSpare(agent.host, asked))) {
      throw new ForebayError(
        `no pool outside zone ${placement.zoneOf(pool)} can take a second copy now. Nothing was changed. See forebay pool list.`,
      );
    }
    if (allow?.length && !agent.listeners.tls)
      throw new UsageError('without TLS nobody has an identity. Nothing was changed. Add tls to the configuration.');
    const { record } = await storage.changeShared(entry, (shared) => ({
      ...changes,
      ...(copies === 1 && { failure: undefined }),
      ...(mode && mode !== shared.mode && { isSwitching: mode === 'write-through' }),
    }));
    // An owner that has come since then may have read the record before the change.
    const { tenure } = disk;
    if (!tenure) return setDisk(agent, request, onProgress);
    tenure.follow(record.shared);
    if (copies !== undefined) {
      await agent.failovers.run(disk);
      return setDisk(agent, { ...request, copies: undefined }, onProgress);
    }
    if (mode !== 'write-through') return;
    await drain(agent, { command: 'drain', disk: disk.name }, onProgress);
    if (disk.tenure !== tenure) return setDisk(agent, request, onProgress);
    await tenure.disk.untilWrittenThrough();
    await storage.changeShared(entry, () => ({ isSwitching: false }));
    // One that has come meanwhile may have begun as if the switch were under way.
    if (disk.tenure !== tenure) return setDisk(agent, request, onProgress);
  });
}

/** The image grows first, and the disk takes its size from the image when it is opened again. */
export function resizeDisk(agent: ClusterAgent, request: RequestOf<'resize'>): Promise<void> {
  const { sizeBytes } = request;
  const { id, storage } = agent.host;
  return agent.atOwner(request, ignore, async (disk, { entry, disk: { sizeBytes: oldBytes } }) => {
    if (sizeBytes < oldBytes) {
      throw new UsageError(
        `disk ${disk.name} has ${formatSize(oldBytes)}, and a disk can only grow. Nothing was changed.`,
      );
    }
    if ((await findImage(entry.record.image)).kind === 'file') await growImage(entry.record.image, sizeBytes);
    // Tried first, so that a datastore that is down does not take a working disk with it.
    const image = await storage.openImage(entry);
    await image.close();
    if (image.sizeBytes !== sizeBytes) {
      throw new ForebayError(
        `the image of disk ${disk.name} has ${image.sizeBytes} bytes, not ${sizeBytes}. Grow a device or export first, and give its size.`,
      );
    }
    await disk.release(id);
    await disk.reach();
  });
}

/** Drains first. The image stays unless the request says otherwise. */
export async function removeDisk(
  agent: ClusterAgent,
  request: RequestOf<'remove'>,
  onProgress: ProgressListener,
): Promise<string> {
  const { env, storage } = agent.host;
  const forget = async (): Promise<string> => {
    const entry = await storage.readDisk(request.disk);
    const { record } = entry;
    if (record.owner || mayHaveStagedWrites(record)) throw inUse(request.disk);
    await storage.catalog.update(entry, { ...record, shared: { ...record.shared, removed: true } });
    if (!isUri(record.image)) await env.files.remove(clusterMarkBeside(record.image));
    if (request.deleteImage) await env.files.remove(record.image);
    return record.image;
  };
  const { record } = await storage.readDisk(request.disk);
  if (request.deleteImage && (await findImage(record.image)).kind !== 'file') {
    throw new UsageError(`${record.image} is not a file, so Forebay cannot delete it. Nothing was changed.`);
  }
  if (record.id !== (request.id ?? record.id))
    throw new ForebayError(`disk ${request.disk} was replaced meanwhile. Nothing was changed.`);
  if (!record.owner && !mayHaveStagedWrites(record)) return forget();
  return agent.atOwner({ ...request, id: record.id }, onProgress, async (disk) => {
    const refuseIfConnected = (): void => {
      if (disk.writers.sessions.size > 0) throw inUse(disk.name);
    };
    // An agent that only passed this command on lets go of its link within moments.
    await agent.untilIdle(disk);
    await disk.release(null, async (tenure) => {
      refuseIfConnected();
      await drainDisk(env.clock, tenure, onProgress);
      refuseIfConnected();
    });
    return forget();
  });
}

/** Refuses a name or an image that is taken, and a pool that is not mounted. */
async function checkNewDisk(host: Host, name: string, pools: readonly string[], image: string): Promise<void> {
  const { env, storage } = host;
  if (await storage.findDisk(name)) throw exists(name);
  for (const pool of pools) await storage.checkPool(storage.pool(pool));
  // `forebay serve` may have left writes staged for it. For a device or URI, only this host's notes can tell.
  const lone = await LoneDisk.find(env, { image, staging: storage.pool(pools[0]!).path });
  if (lone.source.kind === 'file' && (await lone.readStaged())) {
    throw new ForebayError(
      `${lone.source.name} has staged writes in ${lone.catalog.path}. Nothing was changed. Drain them with forebay recover first.`,
    );
  }
  await new Pairing(env, lone).check(undefined);
  if (lone.source.kind !== 'file') await refuseIfListed(host, lone.source.name);
  if ((await storage.catalog.names()).length >= MOST_DISKS && (await storage.listDisks(ignore)).length >= MOST_DISKS) {
    throw new ForebayError(`a cluster may have ${MOST_DISKS} disks. Remove one first.`);
  }
}

/** A device or an export has no place beside it for a mark, so every cluster in the catalog is searched. */
async function refuseIfListed({ config, env }: Host, image: string): Promise<void> {
  for (const cluster of await env.files.list(config.catalog)) {
    const catalog = new Catalog(env, join(config.catalog, cluster));
    for (const name of await catalog.names().catch(() => [])) {
      const record = (await catalog.read(name))?.record;
      if (record?.image !== image || record.shared?.removed) continue;
      throw new ForebayError(`${image} is the image of disk ${name} in cluster ${cluster}. Nothing was changed.`);
    }
  }
}

/** The datastore with the longest path that the image lies under. */
async function datastoreOf({ config }: Host, image: string): Promise<string> {
  let best: { name: string; path: string } | undefined;
  for (const [name, datastore] of Object.entries(config.datastores)) {
    const path = datastore.path && (await realpath(datastore.path).catch(ignore));
    if (path && image.startsWith(join(path, '/')) && path.length > (best?.path.length ?? 0)) best = { name, path };
  }
  return best?.name ?? theOnly('datastore', config.datastores);
}

function theOnly(kind: string, all: object): string {
  const names = Object.keys(all);
  if (names.length === 1) return names[0]!;
  throw new UsageError(`choose a ${kind} with --${kind}: ${names.join(', ')}.`);
}

function exists(name: string): ForebayError {
  return new ForebayError(`disk ${name} exists. Nothing was changed. Choose another name.`);
}

function inUse(name: string): ForebayError {
  return new ForebayError(`disk ${name} has a client connected, and was not removed. Stop its guest first.`);
}
