import type { Command } from 'commander';
import { readOwnConfig } from '../agent/offline/own-host.js';
import type { Rebuild, RebuildReport, RestoredDisk } from '../agent/offline/rebuild-report.js';
import { planStandaloneRebuild } from '../agent/offline/rebuild-standalone.js';
import { planRebuild } from '../agent/offline/rebuild.js';
import { systemPlatform } from '../agent/platform/platform.js';
import { systemEnvironment } from '../agent/platform/system.js';
import { StandaloneDisk } from '../standalone/standalone-disk.js';
import { errorCode, errorMessage, ForebayError, UsageError } from '../util/errors.js';
import { reachCluster, type AskOptions } from './ask.js';
import { withExamples } from './examples.js';
import { addName, asking, configOption, hostIdOption, jsonOption, nonEmpty, stagingOption } from './options.js';
import { confirm, createLogger, print, printJson, report } from './output.js';

interface RebuildOptions {
  config?: string;
  hostId?: string;
  staging?: string;
  withoutPool?: string[];
  dryRun?: boolean;
  yes?: boolean;
  json?: boolean;
}

export function addCatalog(program: Command): void {
  const group = program.command('catalog').description('rebuild or upgrade the catalog');
  withExamples(
    group
      .command('rebuild')
      .description('restore a lost or outdated catalog from the pools and datastores, while no disk is served')
      .argument('[image]', 'the image of a disk of forebay serve', nonEmpty)
      .addOption(configOption().conflicts('staging'))
      .addOption(hostIdOption())
      .addOption(stagingOption())
      .option('--without-pool <name>', 'go on without a pool that is gone for good; may be repeated', addName)
      .option('--dry-run', 'only say what would be restored')
      .option('--yes', 'do not ask before changing the catalog')
      .addOption(jsonOption())
      .action(rebuild),
    'forebay catalog rebuild --config /etc/forebay.yaml --dry-run',
    'forebay catalog rebuild /mnt/slow/vm1.raw',
  );
  asking(group.command('upgrade'), 'forebay catalog upgrade')
    .description("raise the cluster's format level, once every host runs this version; there is no way back")
    .option('--yes', 'do not ask first')
    .action(upgrade);
}

async function rebuild(image: string | undefined, options: RebuildOptions): Promise<void> {
  const { dryRun = false, json } = options;
  const plan = await planFor(image, options);
  const { catalog, restored, problems } = plan.report;
  if (!json) print(formatRebuild(plan.report));
  if (!dryRun) {
    const what = restored.length === 1 ? 'one disk' : `${restored.length} disks`;
    await confirm(`The catalog in ${catalog} will be rebuilt, with new records for ${what}.`, options.yes);
    await plan.apply().catch((error: unknown) => {
      if (error instanceof ForebayError && !errorCode(error)) throw error;
      throw new ForebayError(
        `cannot write to ${catalog}: ${errorMessage(error)}. No data is lost. Repair that, and run this again.`,
      );
    });
  }
  if (json) printJson({ ...plan.report, dryRun });
  else print(dryRun ? 'Nothing was changed, since this is a dry run.' : `Rebuilt the catalog in ${catalog}.`);
  if (problems.length > 0)
    throw new ForebayError(
      `not everything ${dryRun ? 'can' : 'could'} be restored. The list above says what is missing.`,
    );
}

async function planFor(image: string | undefined, options: RebuildOptions): Promise<Rebuild> {
  if ((image === undefined) === (options.config === undefined))
    throw new UsageError("name either a cluster's configuration with --config, or one image.");
  if (image !== undefined && options.withoutPool) throw new UsageError('--without-pool needs --config.');
  const env = systemEnvironment(await createLogger());
  if (image !== undefined) return planStandaloneRebuild(env, await StandaloneDisk.find(env, { ...options, image }));
  const config = await readOwnConfig(env, options.config!, options.hostId);
  return planRebuild(env, config, systemPlatform(env, config), options.withoutPool);
}

function formatRebuild({ restored, current, problems, notes = [] }: RebuildReport): string {
  const lines = [
    ...restored.map((disk) => `${disk.name}: ${formatRestored(disk)}`),
    ...current.map((name) => `${name}: its record is up to date.`),
    ...problems.map(({ disk, problem }) => (disk === null ? problem : `${disk}: ${problem}`)),
  ];
  return [lines.join('\n') || 'No disk was found in the catalog, the pools or the datastores.', ...notes].join('\n');
}

function formatRestored({ image, hasStagedWrites, snapshots, removed }: RestoredDisk): string {
  if (removed) return 'found a later record, which says that the disk was removed.';
  const log = hasStagedWrites ? 'a log that may hold staged writes' : 'nothing staged';
  return `found its record, with image ${image}, ${log} and ${snapshots} snapshot${snapshots === 1 ? '' : 's'}.`;
}

async function upgrade(options: AskOptions & { yes?: boolean }): Promise<void> {
  const ask = await reachCluster(options);
  const { previousLevel, level } = await ask({ command: 'upgradeCatalog', isDryRun: true });
  if (previousLevel < level) {
    const consequence = `The cluster will go from format level ${previousLevel} to ${level}, and no older Forebay can run in it again.`;
    await confirm(consequence, options.yes);
  }
  const done = await ask({ command: 'upgradeCatalog', isDryRun: false });
  report(options, done, `The cluster is at format level ${level}${previousLevel < level ? ' now' : ' already'}.`);
}
