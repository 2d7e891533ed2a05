import type { Command } from 'commander';
import { formatRate, parseRateLimit } from '../util/units.js';
import { askCluster, type AskOptions } from './ask.js';
import { reportWithGaps } from './gaps.js';
import { asking, parsedBy } from './options.js';
import { report } from './output.js';
import { formatCoordinator, formatRates } from './tables.js';

export function addCoordinator(program: Command): void {
  const group = program.command('coordinator').description("look at and steer the agent that plans a cluster's rates");
  asking(group.command('status'), 'forebay coordinator status')
    .description('show the coordinator and its plan')
    .action(async (options: AskOptions) => {
      const status = await askCluster(options, { command: 'status', disks: [] });
      const { coordinator, term, datastores, silentHosts } = status;
      const text = `${formatCoordinator(status)}\n\n${formatRates(status)}`;
      reportWithGaps(options, { silentHosts }, { coordinator, term, datastores }, text);
    });
  asking(group.command('step-down'), 'forebay coordinator step-down')
    .description('let another agent coordinate, if there is one')
    .action(async (options: AskOptions) => {
      const host = await askCluster(options, { command: 'stepDown' });
      report(options, { steppedDown: host }, `Host ${host} has stepped down.`);
    });
  asking(
    group.command('set-rate'),
    'forebay coordinator set-rate sata 200MB/min',
    'forebay coordinator set-rate sata auto',
  )
    .description("fix a datastore's total rate, until it is set to auto or every agent has stopped")
    .argument('<datastore>', "the datastore's name")
    .argument(
      '<rate>',
      'a rate, or auto',
      parsedBy((text: string) => (/^auto$/i.test(text) ? 'auto' : parseRateLimit(text))),
    )
    .action(async (datastore: string, rate: number | 'auto', options: AskOptions) => {
      const bytesPerSecond = rate === 'auto' ? null : rate;
      await askCluster(options, { command: 'setRate', datastore, bytesPerSecond });
      const text = rate === 'auto' ? 'follows the moving average' : `gets ${formatRate(rate)}, within its maxRate`;
      report(options, { datastore, setBytesPerSecond: bytesPerSecond }, `Datastore ${datastore} ${text}.`);
    });
}
