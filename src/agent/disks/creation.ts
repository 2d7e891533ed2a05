/** Enters a new or an existing image in the catalog as a cluster's disk. */
import { realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { Catalog } from '../../catalog/catalog.js';
import { routingOf, spreadOver, unspanned } from '../../catalog/routing.js';
import type { Part, Routing } from '../../catalog/routing.js';
import { newRecord } from '../../disk/open.js';
import { ForebayError, ignore, UsageError } from '../../io/errors.js';
import type { ClusterAgent } from '../cluster-agent.js';
import type { Host } from '../host.js';
import { findImage, refuseUnlessRaw } from '../image.js';
import { LoneDisk } from '../lone/lone-disk.js';
import { markImage } from '../image-marks.js';
import { checkDatastores, checkRoomForDisk, diskExists, newPart, newShared } from './new-disk.js';
import { Pairing } from '../lone/pairing.js';
import { inDatastore, inPools } from '../placement/choose.js';
import type { RequestOf } from '../requests.js';

export function createDisk(agent: ClusterAgent, request: RequestOf<'create'>): Promise<string> {
  const { env, storage } = agent.host;
  const { disk, others = [], sizeBytes } = request;
  checkDatastores(agent.host, request.datastore === undefined ? others : [request.datastore, ...others]);
  return inPools(agent, request, (pools) =>
    inDatastore(agent.host, request.datastore, async (datastore) => {
      const wanted = [datastore, ...others].map((it) => newPart(agent.host, disk, it));
      const routing = spreadOver(unspanned({ datastore, image: '' }), wanted, sizeBytes);
      for (const { image } of routing.parts) await checkNewDisk(agent.host, disk, pools, image);
      const parts: Part[] = [];
      try {
        for (const part of routing.parts)
          parts.push({ ...part, image: await agent.host.platform.createImage(part.image, sizeBytes) });
        const span = parts.length > 1 ? { ...routing, parts } : undefined;
        return await enterDisk(agent, { ...request, command: 'add', ...parts[0]!, knownRaw: true }, pools, span);
      } catch (error) {
        // Another host may have made a disk of this name in another datastore.
        const found = (await storage.findDisk(disk))?.record;
        const isUnused = found ? found.image !== parts[0]?.image : parts.length < routing.parts.length;
        for (const { image } of isUnused ? parts : []) await env.files.remove(image);
        throw error;
      }
    }),
  );
}

export function addDisk(agent: ClusterAgent, request: RequestOf<'add'>): Promise<string> {
  return inPools(agent, request, (pools) => enterDisk(agent, request, pools));
}

async function enterDisk(
  agent: ClusterAgent,
  request: RequestOf<'add'>,
  pools: string[],
  span?: Routing,
): Promise<string> {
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
  if (last && !last.record.shared?.removed) throw diskExists(name);
  const shared = { ...newShared(env, last, datastore, pools), span, priority: request.priority ?? 'normal' };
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
    for (const part of routingOf(record).parts) await markImage(agent.host, part.image, { disk: name });
  await agent.disk(name).reach();
  return source.name;
}

/** Refuses a name or an image that is taken, and a pool that is not mounted. */
async function checkNewDisk(host: Host, name: string, pools: readonly string[], image: string): Promise<void> {
  const { env, storage } = host;
  await checkRoomForDisk(host, name);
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
  if (best) return best.name;
  const names = Object.keys(config.datastores);
  if (names.length === 1) return names[0]!;
  throw new UsageError(`choose a datastore with --datastore: ${names.join(', ')}.`);
}
