import { OfflineCluster } from '../../src/agent/offline/cluster.js';
import { joinCluster } from '../../src/agent/platform/join.js';
import { LocalBus } from '../../src/cluster/bus.js';
import { RECOVER_SUFFIX } from '../../src/storage/settings.js';
import { ignore } from '../../src/util/errors.js';
import { SimulatedProcess } from '../fakes/process.js';
import { SimulatedFiles } from '../fakes/simulated-files.js';
import { imagesOf } from '../soak/image.js';

/** Runs work on a simulated site's `OfflineCluster`, in a process of its own, as `forebay recover` does. */
export async function recoverOffline(site, work, fateOf = ignore) {
  const process = new SimulatedProcess(site.clock, site.random, fateOf);
  const files = new SimulatedFiles(process, site.volume);
  const logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };
  const env = { files, clock: process, logger, randomId: () => site.randomId() };
  const platform = { ...imagesOf({ site }, process), openBus: async () => new LocalBus() };
  const config = { ...site.config, hostId: `a${RECOVER_SUFFIX}` };
  const result = await work(new OfflineCluster(await joinCluster(env, config, platform)));
  process.isAlive = false;
  return result;
}
