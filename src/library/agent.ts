import { z } from 'zod';
import { ClusterAgent } from '../agent/cluster-agent.js';
import { scalar, section } from '../agent/config-file.js';
import { parseName, readConfig } from '../agent/config.js';
import type { Ask } from '../agent/requests.js';
import type { Agent, AgentOptions } from '../index.js';
import { parseAddress, parseAdminAddress } from '../io/address.js';
import { ForebayError } from '../io/errors.js';
import { checked, diskSize, environment, logger, nonEmpty, rethrow } from './boundary.js';

const THREADS = 256;

const name = scalar(parseName);
const optionsSchema = section({
  hostId: name.optional(),
  listen: z.array(scalar(parseAddress)).optional(),
  admin: scalar(parseAdminAddress).optional(),
  logger: logger.optional(),
});
const createSchema = section({ size: diskSize, datastore: name.optional(), pool: name.optional() });

export async function start(configFile: string, given: AgentOptions): Promise<Agent> {
  const options = checked('options', optionsSchema, given);
  const config = await readConfig(checked('configFile', nonEmpty, configFile), options.hostId);
  const { listen = config.listen, admin = config.admin } = options;
  const env = environment(THREADS, options.logger);
  return expose(await ClusterAgent.start(env, { ...config, listen, admin }).catch(rethrow));
}

function expose(agent: ClusterAgent): Agent {
  let stopping: Promise<boolean> | undefined;
  const ask: Ask = (request) => {
    if (stopping) throw new ForebayError('the agent was stopped. Start another.');
    return agent.at(agent.host.id)(request).catch(rethrow);
  };
  return {
    uris: (disk) => agent.listeners.urisOf(checked('disk', nonEmpty, disk)),
    async status() {
      const { host, coordinator, hosts, disks } = await ask({ command: 'status' });
      return {
        host,
        coordinator,
        hosts: hosts.map(({ id }) => ({ id })),
        disks: disks.map(({ name, owner, sizeBytes, dirtyBytes }) => ({ name, owner, sizeBytes, dirtyBytes })),
      };
    },
    async createDisk(disk, options) {
      const { size: sizeBytes, ...place } = checked('options', createSchema, options);
      await ask({ command: 'create', disk: checked('name', name, disk), sizeBytes, ...place });
    },
    async stop() {
      if (await (stopping ??= agent.stop().catch(rethrow))) return;
      throw new ForebayError(
        'stopped before every disk was handed over. Nothing is lost: their next owners recover them.',
      );
    },
  };
}
