/** `forebay disk resize`. */
import type { RequestOf } from '../../api/requests.js';
import { ReplacedError } from '../../engine/control.js';
import { ignore } from '../../util/errors.js';
import { finish, throwUnchanged, unchanged } from '../../util/outcome.js';
import type { AgentParts } from '../platform/parts.js';

type ResizeNeeds = Pick<AgentParts, 'env' | 'membership' | 'disks'>;

/** Grows the image and reopens the disk, which then takes its size from the image. */
export function resizeDisk(needs: ResizeNeeds, request: RequestOf<'resize'>): Promise<void> {
  const { disks, env, membership } = needs;
  const { sizeBytes } = request;
  return disks.atOwner(request, ignore, async (disk, { control }) => {
    const imageBytes = await control.checkResize(sizeBytes).catch(throwUnchanged);
    let hasGrown = false;
    // The image grows as part of the release. Otherwise this host could reopen the disk at a size that a failure undoes.
    const releasing = disk.release(membership.id, async (current) => {
      if (current.control !== control || control.copies.hasSwitched) return;
      if (imageBytes < sizeBytes) await control.growImage(imageBytes, sizeBytes);
      hasGrown = true;
    });
    await releasing.catch((error: unknown) => {
      if (!hasGrown) throw error instanceof ReplacedError ? error : unchanged(error);
    });
    const state = `disk ${disk.name} cannot be opened again yet, and has the size of its image once it can`;
    const reopened = await finish(env.clock, state, () => disk.reach());
    // The disk was reopened or moved to a new image after the check, so that image has not grown.
    if (reopened.sizeBytes < sizeBytes) await resizeDisk(needs, request);
  });
}
