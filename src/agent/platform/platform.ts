import { RESERVE_BYTES } from '../../catalog/reserve.js';
import { LocalBus, type Bus } from '../../cluster/bus.js';
import type { ClusterScope } from '../../cluster/scope.js';
import { findImage, holdsFile, measureImage, openImage } from '../../datastore/drivers.js';
import { hasHardLinks, isSameImage } from '../../datastore/image-aliases.js';
import { copyAccess } from '../../datastore/image-attributes.js';
import { fileDriver, type ImageDriver } from '../../datastore/image-driver.js';
import type { DiskObserver } from '../../engine/engine.js';
import { defaultNbdAddress } from '../../frontend/runtime-directory.js';
import type { Network } from '../../host/links.js';
import type { Address } from '../../io/address.js';
import type { Environment } from '../../io/environment.js';
import { connectTo } from '../../nbd/link.js';
import { isUri } from '../../nbd/uri.js';
import { Pairing } from '../../standalone/pairing.js';
import { StandaloneDisk } from '../../standalone/standalone-disk.js';
import { ForebayError } from '../../util/errors.js';
import type { Config } from '../config/config.js';
import { runHook, type Hook } from './hooks.js';
import { Listeners } from './listeners.js';

export type AgentListeners = Pick<
  Listeners,
  'addresses' | 'open' | 'urisOf' | 'tls' | 'tlsKind' | 'reloadTls' | 'close'
>;

/** What a cluster's agent takes from the outside besides its `Environment`, so that all of it runs under simulation. */
export interface Platform extends ImageDriver, Network {
  openBus(scope?: ClusterScope): Promise<Bus>;
  /** Refuses an image for which `forebay serve` has left writes staged. A simulation leaves this out. */
  refuseIfServedAlone?(image: string, staging: string): Promise<void>;
  /** The space that the catalog sets aside for when its file system is full. A simulation may leave this out. */
  readonly catalogReserveBytes?: number;
  /** Lets a simulation check every answer that a disk gives. */
  readonly observer?: DiskObserver;
  /** The total time for which the thread that handles requests has been busy. */
  busyMs(): number;
  prepareListeners(): Promise<AgentListeners>;
  runHook(hook: Hook, added: readonly string[], variables?: Record<string, string>): Promise<void>;
}

export function systemPlatform(env: Environment, config: Config): Platform {
  const { catalog, cluster, hostId, redis } = config;
  const defaultAddress = (): Promise<Address> => defaultNbdAddress(hostId, `${catalog}/${cluster}`);
  let listeners: Listeners | undefined;
  return {
    ...fileDriver(env),
    // Loaded only here: ioredis takes long enough to load that every other command would feel it.
    openBus: async (scope) =>
      redis
        ? new (await import('../../cluster/redis-bus.js')).RedisBus(env, cluster, hostId, redis, scope)
        : new LocalBus(),
    openImage: (name, sharing) =>
      openImage(env, { kind: isUri(name) ? 'remote' : 'file', name, exists: true }, config.ioTimeoutMs, sharing),
    catalogReserveBytes: RESERVE_BYTES.cluster,
    findImage,
    isSameImage,
    hasHardLinks,
    copyAccess,
    refuseIfServedAlone: (image, staging) => refuseIfServedAlone(env, image, staging),
    holdsFile: (directory, sizeBytes) => holdsFile(env, directory, sizeBytes),
    measureImage,
    busyMs: () => performance.eventLoopUtilization().active,
    prepareListeners: async () =>
      (listeners = await Listeners.prepare(env, config, defaultAddress, redis !== undefined)),
    connect: connectTo,
    tlsTowards: (address) => listeners?.tls?.towards(address),
    runHook: (...given) => runHook(config, ...given),
  };
}

/** An image file has its catalog beside it. For a block device or a URI, only the notes on this host can tell. */
async function refuseIfServedAlone(env: Environment, image: string, staging: string): Promise<void> {
  const standalone = await StandaloneDisk.find(env, { image, staging });
  if (standalone.source.kind === 'file' && (await standalone.readStaged())) {
    throw new ForebayError(
      `${standalone.source.name} has staged writes in ${standalone.catalog.path}. Nothing was changed. Drain them with forebay recover first.`,
    );
  }
  await new Pairing(env, standalone).check(undefined);
}
