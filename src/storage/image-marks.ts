/**
 * A mark is a small file beside a cluster's image that says whose image it is, such as "disk vm1 in cluster default". It
 * keeps `forebay serve` and other disks off the image. It is made before the image and before the catalog lists the disk,
 * and only one command can make it. If a path comes to hold another disk's image, as after a mirror was lost, the mark
 * tells the two apart.
 */
import { join } from 'node:path';
import { listIfThere } from '../catalog/backup-files.js';
import type { Environment } from '../io/environment.js';
import { publishOnce, replaceFile, type Files } from '../io/files.js';
import { ForebayError, unlessMissing } from '../util/errors.js';

export interface Mark {
  readonly disk: string;
  /** For a mirror or a clone, the disk that it copies. */
  readonly source?: string;
}

export interface MarkAccess {
  readonly env: Environment;
  readonly config: { readonly cluster: string };
}

export function clusterMarkBeside(imagePath: string): string {
  return `${imagePath}.forebay-cluster`;
}

/** Replaces the mark of an image that already belongs to the disk. The image is never without a mark meanwhile. */
export function markImage(context: MarkAccess, image: string, mark: Mark): Promise<void> {
  return replaceFile(context.env.files, clusterMarkBeside(image), spell(context, mark));
}

/** Marks a path, unless another disk has it. */
export async function markImageOnce(context: MarkAccess, image: string, mark: Mark): Promise<void> {
  const { env } = context;
  if (await publishOnce(env.files, clusterMarkBeside(image), spell(context, mark), env.randomId())) return;
  throw takenBy(image, (await readMark(context, image)) ?? 'another disk');
}

export async function refuseIfMarked(context: Pick<MarkAccess, 'env'>, image: string): Promise<void> {
  const whose = await readMark(context, image);
  if (whose !== undefined) throw takenBy(image, whose);
}

/**
 * Whether an image has this mark. A mark without a source matches any source, because a copy keeps its mark when it
 * becomes a disk.
 */
export async function isMarked(context: MarkAccess, image: string, mark: Mark): Promise<boolean> {
  const found = await readMark(context, image);
  return (mark.source === undefined ? found?.replace(/, a copy of [^ ]+,/, '') : found) === spell(context, mark);
}

/** The disk of this cluster that an image's mark names, if it names one. */
export async function findMarkedDisk(context: MarkAccess, image: string): Promise<string | undefined> {
  const [, disk] = /^disk (\w[\w.-]*)/.exec((await readMark(context, image)) ?? '') ?? [];
  return disk !== undefined && (await isMarked(context, image, { disk })) ? disk : undefined;
}

export function readMark(context: Pick<MarkAccess, 'env'>, image: string): Promise<string | undefined> {
  return unlessMissing(context.env.files.readText(clusterMarkBeside(image)));
}

/** Finds a cluster's images by their marks, which exist at every format level. It looks only directly in the datastore. */
export async function findMarkedImages(
  files: Files,
  datastorePath: string,
  cluster: string,
): Promise<{ disk: string; image: string }[]> {
  const suffix = clusterMarkBeside('');
  const found: { disk: string; image: string }[] = [];
  for (const name of (await listIfThere(files, datastorePath)).filter((it) => it.endsWith(suffix))) {
    const mark = join(datastorePath, name);
    const text = (await unlessMissing(files.readText(mark))) ?? '';
    const [, disk, itsCluster] = /^disk ([^\s,]+).* in cluster (\S+)/.exec(text) ?? [];
    if (itsCluster === cluster) found.push({ disk: disk!, image: mark.slice(0, -suffix.length) });
  }
  return found;
}

function takenBy(image: string, whose: string): ForebayError {
  return new ForebayError(
    `${image} is the image of ${whose.trim()}, which may have writes staged for it. Nothing was changed.\n` +
      "To check or recover that disk, give the command --config FILE and the disk's name in place of the image.\n" +
      'To use the image for another disk, first run forebay disk remove in that cluster.\n' +
      `If that disk is gone for good, delete ${clusterMarkBeside(image)}`,
  );
}

function spell({ config }: MarkAccess, { disk, source }: Mark): string {
  return `disk ${disk}${source === undefined ? '' : `, a copy of ${source},`} in cluster ${config.cluster}\n`;
}
