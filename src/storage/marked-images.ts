/** Finds a cluster's images by the marks beside them, which they have at every format level. */
import { join } from 'node:path';
import { listIfThere } from '../catalog/backup-files.js';
import { unlessMissing } from '../util/errors.js';
import type { Files } from '../io/files.js';
import { clusterMarkBeside } from '../standalone/pairing.js';

/** For the images that lie directly in a datastore. */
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
