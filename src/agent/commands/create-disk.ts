/** `forebay disk create` and `forebay disk add`: list a new or an existing image in the catalog as a cluster's disk. */
import { join } from 'node:path';
import type { RequestOf } from '../../api/requests.js';
import { CatalogConflictError, type ClusterEntry } from '../../catalog/catalog.js';
import { configuredName, hostOf } from '../../catalog/host-pools.js';
import { spreadOver, unspanned, type PageMap, type Part } from '../../catalog/page-map.js';
import { RecordWriter } from '../../catalog/record-writer.js';
import { refuseUnlessRaw, type ImageSource } from '../../datastore/drivers.js';
import type { Image } from '../../datastore/file-device.js';
import { inDatastore, inPools } from '../../scheduler/choose.js';
import { newRecord } from '../../staging/open.js';
import { settleClaim, withClaim } from '../../storage/claims.js';
import { checkPathIsFree } from '../../storage/image-files.js';
import { findMarkedDisk, refuseIfMarked } from '../../storage/image-marks.js';
import { listUnlessListed, refuseIfListed } from '../../storage/listed-images.js';
import {
  checkDatastores,
  checkRoomForDisk,
  diskExists,
  locate,
  newPart,
  newShared,
  resolvePart,
} from '../../storage/new-disk.js';
import { ignore, UsageError } from '../../util/errors.js';
import { causeOf, retryBriefly, throwUnchanged, UnfinishedError } from '../../util/outcome.js';
import type { AgentParts } from '../platform/parts.js';

type Needs = Pick<
  AgentParts,
  'env' | 'config' | 'storage' | 'images' | 'platform' | 'membership' | 'placement' | 'disks' | 'rates'
>;
type NewEntry = Pick<ClusterEntry, 'name' | 'record'>;

export function createDisk(needs: Needs, request: RequestOf<'create'>): Promise<string> {
  const { disk, others = [], sizeBytes } = request;
  checkDatastores(needs, request.datastore === undefined ? others : [request.datastore, ...others]);
  const create = async (pools: string[], datastore: string): Promise<string> => {
    await checkNewDisk(needs, disk, pools);
    const wanted: Part[] = [];
    for (const it of [datastore, ...others]) wanted.push(await resolvePart(needs, newPart(needs, disk, it)));
    const pageMap = spreadOver(unspanned({ datastore, image: '' }), wanted, sizeBytes);
    const images = pageMap.parts.map(({ image }) => image);
    const check = async (): Promise<void> => {
      await checkRoomForDisk(needs, disk);
      for (const image of images) {
        await checkPathIsFree(needs, image);
        await needs.platform.refuseIfServedAlone?.(image, needs.storage.pool(configuredName(pools[0]!)).path);
      }
    };
    await withClaim(needs, { mark: { disk }, images, createdBytes: sizeBytes }, check, async () => {
      const entry = describeDisk(needs, request, pools, pageMap);
      await list(needs, entry, sizeBytes);
      await openOrWithdraw(needs, entry);
    });
    return images[0]!;
  };
  return inPools(needs, request, (pools) => inDatastore(needs, request.datastore, (it) => create(pools, it))).catch(
    throwUnchanged,
  );
}

export function addDisk(needs: Needs, request: RequestOf<'add'>): Promise<string> {
  return inPools(needs, request, (pools) => add(needs, request, pools)).catch(throwUnchanged);
}

async function add(needs: Needs, request: RequestOf<'add'>, pools: string[]): Promise<string> {
  const { config, platform, storage } = needs;
  const { disk } = request;
  await checkNewDisk(needs, disk, pools);
  const source = await locate(needs, request.image);
  const isFile = source.kind === 'file';
  // A command that was killed may have left its mark, under another disk's name.
  const marked = isFile ? await findMarkedDisk(needs, source.name) : undefined;
  if (marked !== undefined) await settleClaim(needs, marked);
  const datastore = request.datastore ?? (await datastoreOf(needs, source));
  const entry = describeDisk(needs, request, pools, unspanned({ datastore, image: source.name }));
  let image: Image | undefined;
  const close = async (): Promise<void> => {
    const opened = image;
    image = undefined;
    await opened?.close().catch(ignore);
  };
  const check = async (): Promise<void> => {
    await checkRoomForDisk(needs, disk);
    if (!(await locate(needs, source.name)).exists) throw missing(config.hostId, source);
    await (isFile ? refuseIfMarked(needs, source.name) : refuseIfListed(needs, source.name));
    await platform.refuseIfServedAlone?.(source.name, storage.pool(configuredName(pools[0]!)).path);
    // The image stays open until the disk is open, so that its locks keep QEMU and `forebay serve` off it meanwhile.
    image = await storage.openImage(entry);
    if (image.sizeBytes === 0) throw new UsageError(`${source.name} is empty. Name another image.`);
    if (!request.knownRaw) await refuseUnlessRaw(source, image);
  };
  await withClaim(needs, { mark: { disk }, images: isFile ? [source.name] : [] }, check, async () => {
    const listing = (): Promise<void> => list(needs, entry, image!.sizeBytes);
    const isMarkEnough = isFile && !(await needs.images.hasHardLinks?.(source.name));
    await (isMarkEnough ? listing() : listUnlessListed(needs, source.name, listing));
    // An NBD server may take only one client at a time.
    if (source.kind === 'remote') await close();
    await openOrWithdraw(needs, entry);
  }).finally(close);
  return source.name;
}

function describeDisk(
  { config, env, membership }: Needs,
  request: RequestOf<'create' | 'add'>,
  pools: string[],
  pageMap: PageMap,
): NewEntry {
  const { datastore, image } = pageMap.parts[0]!;
  const span = pageMap.parts.length > 1 ? pageMap : undefined;
  const shared = { ...newShared(env, undefined, datastore, pools), span, priority: request.priority ?? 'normal' };
  return {
    name: request.disk,
    record: { ...newRecord(env, config.cluster), image, owner: membership.asOwner, shared },
  };
}

async function list({ env, storage }: Needs, { name, record }: NewEntry, sizeBytes: number): Promise<void> {
  const { catalog } = storage;
  const last = await catalog.read(name);
  if (last && !last.record.shared?.removed) throw diskExists(name);
  const { writer } = newShared(env, last, record.shared.datastore, record.shared.pools);
  const listed = { ...record, sizeBytes, shared: { ...record.shared, writer } };
  await RecordWriter.create(catalog, { name, record: listed }, last, { readBack: true }).catch((error: unknown) => {
    throw error instanceof CatalogConflictError ? diskExists(name) : error;
  });
}

/** A new disk that cannot be opened is taken out of the catalog again, unless some host has begun to use it. */
async function openOrWithdraw({ env, storage, disks }: Needs, { name, record: { id } }: NewEntry): Promise<void> {
  const disk = disks.ensure(name);
  const withdraw = async (): Promise<boolean> => {
    const entry = await storage.catalog.read(name);
    if (entry?.record.id !== id) return false;
    const { record } = entry;
    // A host that is opening the disk has raised its epoch and is named as its owner.
    if (record.epochs.length > 0 || (record.owner && record.epoch > 0)) return false;
    await RecordWriter.withoutEpoch(storage.catalog, entry as ClusterEntry).remove({});
    return true;
  };
  try {
    await disk.reach();
  } catch (error) {
    if (await retryBriefly(env.clock, withdraw).catch(() => false)) throw error;
    await disk.reach().catch(() => {
      throw new UnfinishedError(
        `disk ${name} is listed, but cannot be opened: ${causeOf(error)} ` +
          `The agent keeps trying. To give it up, run: forebay disk remove ${name}`,
      );
    });
  }
}

/** Refuses a name that is taken, and a pool that is not mounted. */
async function checkNewDisk({ storage }: Needs, name: string, pools: readonly string[]): Promise<void> {
  if (await storage.findDisk(name)) throw diskExists(name);
  // Another host's pool is tried when the disk is opened, which goes on without it if need be.
  for (const pool of pools) if (!hostOf(pool)) await storage.checkPool(storage.pool(pool));
}

function missing(hostId: string, { name }: ImageSource): UsageError {
  return new UsageError(`${name} does not exist on host ${hostId}. Check the path, or use forebay disk create.`);
}

/** The datastore with the longest path that the image lies under. */
async function datastoreOf(needs: Needs, source: ImageSource): Promise<string> {
  const { config } = needs;
  if (!source.exists) throw missing(config.hostId, source);
  let best: { name: string; path: string } | undefined;
  for (const [name, datastore] of Object.entries(config.datastores)) {
    const path = datastore.path && (await locate(needs, datastore.path).catch(ignore))?.name;
    if (path && source.name.startsWith(join(path, '/')) && path.length > (best?.path.length ?? 0))
      best = { name, path };
  }
  if (best) return best.name;
  const names = Object.keys(config.datastores);
  if (names.length === 1) return names[0]!;
  throw new UsageError(`choose a datastore with --datastore: ${names.join(', ')}.`);
}
