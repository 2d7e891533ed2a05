import { routingOf } from '../../catalog/routing.js';
import { ForebayError, ignore, UsageError } from '../../io/errors.js';
import { formatSize } from '../../io/units.js';
import type { ClusterAgent } from '../cluster-agent.js';
import { findImage, growImage } from '../image.js';
import type { RequestOf } from '../requests.js';

/** The image grows first, and the disk takes its size from the image when it is opened again. */
export function resizeDisk(agent: ClusterAgent, request: RequestOf<'resize'>): Promise<void> {
  const { sizeBytes } = request;
  const { id, storage } = agent.host;
  return agent.atOwner(request, ignore, async (disk, { entry, disk: { sizeBytes: oldBytes } }) => {
    if (sizeBytes < oldBytes) {
      throw new UsageError(
        `disk ${disk.name} has ${formatSize(oldBytes)}, and a disk can only grow. Nothing was changed.`,
      );
    }
    for (const { image } of routingOf(entry.record).parts)
      if ((await findImage(image)).kind === 'file') await growImage(image, sizeBytes);
    // Tried first, so that a datastore that is down does not take a working disk with it.
    const image = await storage.openImage(entry);
    await image.close();
    if (image.sizeBytes !== sizeBytes) {
      throw new ForebayError(
        `the image of disk ${disk.name} has ${image.sizeBytes} bytes, not ${sizeBytes}. Grow a device or export first, and give its size.`,
      );
    }
    await disk.release(id);
    // A move may have replaced the image meanwhile.
    if ((await disk.reach()).sizeBytes < sizeBytes) await resizeDisk(agent, request);
  });
}
