/**
 * The mark beside a cluster's image keeps `forebay serve` and other disks off it. It is made before the image and before
 * the catalog lists the disk, and only one command can make it. A path can also come to hold another disk's image, as
 * when a copy was lost, and the mark tells the two apart.
 */
import { dirname } from 'node:path';
import { ForebayError, unlessMissing } from '../util/errors.js';
import { publishOnce } from '../io/files.js';
import type { Host } from '../host/host.js';
import { clusterMarkBeside } from '../standalone/pairing.js';

export interface Mark {
  readonly disk: string;
  /** The disk that it is a mirror or a clone of. */
  readonly source?: string;
}

/** Replaces the mark of an image that is the disk's already. The image is never without one. */
export async function markImage(host: Host, image: string, mark: Mark): Promise<void> {
  const { files } = host.env;
  const draft = `${clusterMarkBeside(image)}.tmp`;
  await files.writeText(draft, spell(host, mark));
  await files.rename(draft, clusterMarkBeside(image));
  await files.syncDirectory(dirname(image));
}

/** Marks a path, unless another disk has it. */
export async function markImageOnce(host: Host, image: string, mark: Mark): Promise<void> {
  const { env } = host;
  if (await publishOnce(env.files, clusterMarkBeside(image), spell(host, mark), env.randomId())) return;
  throw takenBy(image, (await readMark(host, image)) ?? 'another disk');
}

export async function refuseIfMarked(host: Host, image: string): Promise<void> {
  const whose = await readMark(host, image);
  if (whose !== undefined) throw takenBy(image, whose);
}

/** Without a source any will do, since a copy keeps its mark when it becomes a disk. */
export async function isMarked(host: Host, image: string, mark: Mark): Promise<boolean> {
  const found = await readMark(host, image);
  return (mark.source === undefined ? found?.replace(/, a copy of [^ ]+,/, '') : found) === spell(host, mark);
}

/** The disk of this cluster that an image's mark names, if it names one. */
export async function findMarkedDisk(host: Host, image: string): Promise<string | undefined> {
  const [, disk] = /^disk (\w[\w.-]*)/.exec((await readMark(host, image)) ?? '') ?? [];
  return disk !== undefined && (await isMarked(host, image, { disk })) ? disk : undefined;
}

export function readMark(host: Host, image: string): Promise<string | undefined> {
  return unlessMissing(host.env.files.readText(clusterMarkBeside(image)));
}

function takenBy(image: string, whose: string): ForebayError {
  return new ForebayError(
    `${image} is the image of ${whose.trim()}, which may have writes staged for it. Nothing was changed.\n` +
      `Use forebay disk remove there first. If that disk is gone for good, delete ${clusterMarkBeside(image)}.`,
  );
}

function spell({ config }: Host, { disk, source }: Mark): string {
  return `disk ${disk}${source === undefined ? '' : `, a copy of ${source},`} in cluster ${config.cluster}\n`;
}
