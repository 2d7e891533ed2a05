import type { Command } from 'commander';
import { readConfig } from '../agent/config.js';
import { jsonOption, withExamples } from './options.js';
import { report } from './output.js';

export function addConfig(program: Command): void {
  const check = program
    .command('config')
    .description("work with an agent's configuration")
    .command('check')
    .description('check a configuration, without touching its storage or Redis')
    .argument('<file>')
    .addOption(jsonOption())
    .action(async (file: string, options: { json?: boolean }) => {
      const { cluster, redis, catalog, pools, datastores, destage, ioTimeoutMs } = await readConfig(file);
      const names = (all: object): string => Object.keys(all).join(', ');
      report(
        options,
        { cluster, usesRedis: redis !== undefined, catalog, pools, datastores, destage, ioTimeoutMs },
        `The configuration is valid: cluster ${cluster}, ${redis ? 'with Redis' : 'for one host'}; pools: ${names(pools)}; datastores: ${names(datastores)}.`,
      );
    });
  withExamples(check, 'forebay config check /etc/forebay.yaml');
}
