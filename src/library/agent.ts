/** The library's `startAgent`. */
import { resolve } from 'node:path';
import { z } from 'zod';
import { ClusterAgent, handoverCutShort } from '../agent/agent.js';
import { readConfig, type Config } from '../agent/config/config.js';
import { scalar, section } from '../agent/config/schema.js';
import type { Ask } from '../api/requests.js';
import { parseAddress, parseAdminAddress } from '../io/address.js';
import { failIfIncomplete } from '../storage/unread.js';
import { ForebayError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import { Semaphore } from '../util/parallel.js';
import { checked, diskSize, environment, logger, nonEmpty, rethrow } from './boundary.js';
import type { Agent, AgentOptions } from './types.js';

const THREADS = 256;

const name = scalar(parseName);
const optionsSchema = section({
  hostId: name.optional(),
  listen: z.array(scalar(parseAddress)).optional(),
  admin: scalar(parseAdminAddress).optional(),
  logger: logger.optional(),
});
const createSchema = section({
  size: diskSize,
  datastore: name.optional(),
  pool: z.preprocess((value) => [value].flat(), z.array(name)).optional(),
  copies: z.literal([1, 2], 'write 1 or 2.').optional(),
});

export async function start(configFile: string, given: AgentOptions): Promise<Agent> {
  const options = checked('options', optionsSchema, given);
  // Resolved now, so that a reload reads the same file from any working directory.
  const path = resolve(checked('configFile', nonEmpty, configFile));
  const read = async (): Promise<Config> => {
    const config = await readConfig(path, options.hostId);
    return { ...config, listen: options.listen ?? config.listen, admin: options.admin ?? config.admin };
  };
  const config = await read();
  return expose(await ClusterAgent.start(environment(THREADS, options.logger), config).catch(rethrow), read);
}

function expose(agent: ClusterAgent, read: () => Promise<Config>): Agent {
  // Reloads and the stop take turns, because a reload that ended after the stop would start the schedules again.
  const turns = new Semaphore();
  let stopping: Promise<boolean> | undefined;
  const checkRunning = (): void => {
    if (stopping) throw new ForebayError('the agent was stopped. Start another.');
  };
  const ask: Ask = (request) => {
    checkRunning();
    return agent.parts.peers.here(request).catch(rethrow);
  };
  return {
    async uris(disk) {
      checkRunning();
      const { record } = await agent.parts.storage.readDisk(checked('disk', name, disk)).catch(rethrow);
      return agent.listeners.urisOf(disk, record.shared.allow.length > 0);
    },
    async status() {
      const { host, coordinator, hosts, disks, unread } = await ask({ command: 'status' });
      failIfIncomplete(unread);
      return {
        host,
        coordinator,
        hosts: hosts.map(({ id }) => ({ id })),
        disks: disks.map(({ name, owner, sizeBytes, dirtyBytes }) => ({ name, owner, sizeBytes, dirtyBytes })),
      };
    },
    async createDisk(disk, options) {
      const { size: sizeBytes, pool: pools, ...placement } = checked('options', createSchema, options);
      await ask({ command: 'create', disk: checked('name', name, disk), sizeBytes, pools, ...placement });
    },
    async reload() {
      checkRunning();
      return turns.take(async () => agent.reload(await read())).catch(rethrow);
    },
    async stop() {
      if (!(await (stopping ??= turns.take(() => agent.stop()).catch(rethrow)))) throw handoverCutShort();
    },
  };
}
