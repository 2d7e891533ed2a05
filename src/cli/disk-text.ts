/** The argument parsers and phrases that the disk commands share. */
import type { Ask } from '../api/requests.js';
import type { DiskReport } from '../api/status.js';
import { UsageError } from '../util/errors.js';
import { causeOf } from '../util/outcome.js';
import type { AskOptions } from './ask.js';
import { describeDisk } from './find-disks.js';
import { parsedBy } from './options.js';
import { report } from './output.js';

export const parseNames = parsedBy(addNames);

/** Prints the disk after a change. The change has been made, so the command succeeds even if this lookup fails. */
export async function reportChange(
  ask: Ask,
  name: string,
  options: AskOptions,
  tell: (disk: DiskReport) => string,
): Promise<void> {
  await describeDisk(ask, name).then(
    (disk) => report(options, disk, tell(disk)),
    (error: unknown) => {
      const warning = `Done, but disk ${name} cannot be shown now: ${causeOf(error)}`;
      report(options, { name, warning }, warning);
    },
  );
}

export function describeImage(disk: DiskReport): string {
  return (disk.parts?.length ?? 1) > 1 ? `its pages in ${formatParts(disk)}` : `the image ${disk.image}`;
}

export function formatParts({ parts = [] }: DiskReport): string {
  return parts.map((it) => `${it.image} (${Math.round(it.percent)}%)`).join(', ');
}

export function describeLog({ pools }: DiskReport): string {
  return `its log in ${pools.length > 1 ? 'pools' : 'pool'} ${pools.join(' and ')}`;
}

export function addNames(text: string, earlier: string[] = []): string[] {
  const names = text.split(',').map((name) => name.trim());
  if (names.includes('')) throw new UsageError('Write one name, or several with a comma between each two.');
  return [...earlier, ...names];
}
