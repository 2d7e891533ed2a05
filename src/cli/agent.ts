import type { Command } from 'commander';
import { ClusterAgent, handoverCutShort } from '../agent/agent.js';
import { readConfig, type Config } from '../agent/config/config.js';
import type { ListenSettings } from '../agent/config/listen-settings.js';
import { findIgnoredZones } from '../agent/config/warnings.js';
import { systemEnvironment } from '../agent/platform/system.js';
import { parseAddress, type Address } from '../io/address.js';
import { ForebayError } from '../util/errors.js';
import { parseName } from '../util/names.js';
import { Semaphore } from '../util/parallel.js';
import { withExamples } from './examples.js';
import { configOption, parsedBy, withListeners } from './options.js';
import { createLogger, print } from './output.js';
import { onReloadSignal, watchSignals } from './stop.js';

interface AgentOptions extends Partial<ListenSettings> {
  config: string;
  hostId?: string;
  zone?: string;
  advertise?: Address;
}

export function addAgent(program: Command): void {
  const command = program
    .command('agent')
    .summary('serve many disks, alone or in a cluster')
    .description(
      'Serve every disk of a cluster. Ctrl-C or SIGTERM hands its disks to other hosts, without draining. SIGHUP reloads the configuration.',
    )
    .addOption(configOption().makeOptionMandatory())
    .option('--host-id <id>', "this host's name in the cluster (default: the host name)", parsedBy(parseName))
    .option('--zone <name>', 'what can fail together with this host (default: the host alone)', parsedBy(parseName))
    .option(
      '--advertise <address>',
      'where other agents reach this one (default: a --listen address)',
      parsedBy(parseAddress),
    )
    .action(run);
  withExamples(withListeners(command), 'forebay agent --config /etc/forebay.yaml');
}

async function run({ config: file, ...flags }: AgentOptions): Promise<void> {
  const env = systemEnvironment(await createLogger());
  const read = async (): Promise<Config> => ({ ...(await readConfig(file, flags.hostId)), ...flags });
  const reloads = new Semaphore();
  const starting = reloads.take(async () => ClusterAgent.start(env, await read()));
  onReloadSignal(env.logger, 'cannot reload the configuration; the old one stays', () =>
    reloads.take(async () => {
      const { changed, needRestart } = await (await starting).reload(await read());
      env.logger.info({ changed }, 'reloaded the configuration');
      if (needRestart.length > 0)
        env.logger.warn({ keys: needRestart }, 'these changes take effect only after a restart');
    }),
  );
  const [stop, stopAtOnce] = watchSignals();
  const agent = await Promise.race([starting, stop]);
  if (!agent) throw new ForebayError('stopped while starting. What was staged is still staged.');
  const { config } = agent.parts;
  for (const warning of findIgnoredZones(config.pools)) env.logger.warn({}, warning);
  const uris = agent.listeners.urisOf('DISK');
  env.logger.info({ cluster: config.cluster, host: config.hostId, uris }, 'serving');
  print(`Serving cluster ${config.cluster} as host ${config.hostId} at ${uris.join(' and ')}`);

  await stop;
  if (!(await Promise.race([agent.stop(), stopAtOnce]))) throw handoverCutShort();
  env.logger.info({}, 'stopped; staged writes stay in the pool for the next owner');
}
