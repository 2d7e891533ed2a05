import type { Command } from 'commander';
import { readConfig } from '../agent/config/config.js';
import { findIgnoredZones } from '../agent/config/warnings.js';
import { AgentTls } from '../frontend/tls.js';
import { scheduleWarnings } from '../scheduler/timetable.js';
import { withExamples } from './examples.js';
import { jsonOption } from './options.js';
import { createLogger, report } from './output.js';

export function addConfig(program: Command): void {
  const check = program
    .command('config')
    .description("work with an agent's configuration")
    .command('check')
    .description('check a configuration and its TLS credentials, without touching its storage or Redis')
    .argument('<file>', 'the configuration, in YAML or JSON')
    .addOption(jsonOption())
    .action(async (file: string, options: { json?: boolean }) => {
      const config = await readConfig(file);
      const { cluster, redis, catalog, pools, datastores, destage, cache, timeZone, schedules, ioTimeoutMs, tls } =
        config;
      if (tls) await AgentTls.load(await createLogger(), tls, redis !== undefined);
      const warnings = [...scheduleWarnings(schedules), ...findIgnoredZones(pools)];
      const names = (all: object): string => Object.keys(all).join(', ');
      report(
        options,
        {
          cluster,
          usesRedis: redis !== undefined,
          catalog,
          pools,
          datastores,
          copies: config.copies,
          placement: config.placement,
          destage,
          cache,
          timeZone,
          schedules,
          ioTimeoutMs,
          tls,
          warnings,
        },
        `The configuration is valid: cluster ${cluster}, ${redis ? 'with Redis' : 'for one host'}; pools: ${names(pools)}; datastores: ${names(datastores)}.` +
          warnings.map((warning) => `\nWarning: ${warning}`).join(''),
      );
    });
  withExamples(check, 'forebay config check /etc/forebay.yaml');
}
