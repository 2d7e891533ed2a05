import { setTimeout as delay } from 'node:timers/promises';
import type { Command } from 'commander';
import type { Status } from '../api/status.js';
import { describeUnread } from '../storage/unread.js';
import { errorMessage } from '../util/errors.js';
import type { AskOptions } from './ask.js';
import { combinedStatus } from './find-disks.js';
import { describeSilence, reportWithGaps } from './gaps.js';
import { asking } from './options.js';
import { printPiece } from './output.js';
import { watchSignals } from './stop.js';
import { formatStatus } from './tables.js';

const WATCH_EVERY_MS = 1000;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

export function addStatus(program: Command): void {
  const command = program
    .command('status')
    .description('show the hosts, the disks, their backlog and their rates')
    .option('--watch', 'show it again every second; with --json, one line each time')
    .action(status);
  asking(command, 'forebay status --watch', "forebay status --json | jq '.disks[0].dirtyBytes'");
}

async function status(options: AskOptions & { watch?: boolean }): Promise<void> {
  const first = await combinedStatus(options);
  if (!options.watch) return reportWithGaps(options, first, first, formatStatus(first, options.admin));
  const format = (it: Status): string =>
    options.json
      ? JSON.stringify(it)
      : [
          formatStatus(it, options.admin),
          ...describeSilence(it.silentHosts),
          ...(it.unread ?? []).map(describeUnread),
        ].join('\n\n');
  // The agent may be restarting, so a failure is shown and the watch goes on.
  const explain = (error: unknown): string =>
    options.json ? JSON.stringify({ error: errorMessage(error) }) : errorMessage(error);
  const watch = async (): Promise<void> => {
    for (let text = format(first); ; text = await combinedStatus(options).then(format, explain)) {
      await printPiece(options.json ? `${text}\n` : process.stdout.isTTY ? `${CLEAR_SCREEN}${text}\n` : `${text}\n\n`);
      await delay(WATCH_EVERY_MS);
    }
  };
  await Promise.race([watch(), watchSignals()[0]]);
}
