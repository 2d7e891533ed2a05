/**
 * The mark beside a cluster's image keeps `forebay serve` and other clusters off it. A path can also come to hold
 * another disk's image, as when a copy was lost, and the mark tells the two apart.
 */
import { dirname } from 'node:path';
import { unlessMissing } from '../io/errors.js';
import type { Host } from './host.js';
import { clusterMarkBeside } from './lone/pairing.js';

export interface Mark {
  readonly disk: string;
  /** The disk that it is a mirror or a clone of. */
  readonly source?: string;
}

export async function markImage(host: Host, image: string, mark: Mark): Promise<void> {
  const { files } = host.env;
  await files.writeText(clusterMarkBeside(image), spell(host, mark));
  await files.syncDirectory(dirname(image));
}

/** Without a source any will do, since a copy keeps its mark when it becomes a disk. */
export async function isMarked(host: Host, image: string, mark: Mark): Promise<boolean> {
  const found = await unlessMissing(host.env.files.readText(clusterMarkBeside(image)));
  return (mark.source === undefined ? found?.replace(/, a copy of [^ ]+,/, '') : found) === spell(host, mark);
}

function spell({ config }: Host, { disk, source }: Mark): string {
  return `disk ${disk}${source === undefined ? '' : `, a copy of ${source},`} in cluster ${config.cluster}\n`;
}
