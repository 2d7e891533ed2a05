import { sleep } from '../../src/util/clock.js';
import { reachDisk, releaseDisk } from './insides.js';
import { failureOf } from './seeds.js';

/**
 * Opens vm1 again on an image that has no lock, and starts a drain whose write to the image takes `delayMs`.
 * `draining` resolves when that drain has failed.
 */
export async function stallRoundWithoutLock(scene, delayMs) {
  const { owner, site } = scene;
  site.images.get('/slow/vm1.raw').hasLock = false;
  await releaseDisk(owner.agent, 'vm1');
  const { control } = await reachDisk(owner.agent, 'vm1');
  await scene.work(1, 'write');
  const endDelay = scene.trouble(/^image$/, { delayMs });
  const draining = failureOf(control.drain());
  await sleep(site.clock, 1000);
  endDelay();
  return { control, draining };
}
