/** What tests do in a scene with its first guest's disk. */
import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { Generation } from './generations.js';
import { Scene } from './scene.js';

export async function take(scene, name) {
  const generation = new Generation(scene.guest, name);
  await scene.ask({ command: 'createSnapshot', disks: ['vm1'], name });
  generation.end = scene.guest.model.changes.length;
  return generation;
}

export const fill = ({ guest }) => guest.model.change(guest, 'write', 0, 64 * KiB);
export const drain = (scene) => scene.ask({ command: 'drain', disk: 'vm1' });
export const expectRead = (scene, generation) =>
  scene.until(`${generation.export} to be read`, () => generation.read());

/** Kills the owner after some number of its changes to storage. Gives whether the work had not ended by then. */
async function killAfter(scene, steps, counted, work) {
  const { owner } = scene;
  owner.onLanded = (target) => counted.test(target) && --steps === 0 && owner.cutPower();
  await work(owner);
  owner.onLanded = undefined;
  if (steps > 0) return false;
  scene.guest.reboot();
  await sleep(scene.site.clock, 9000);
  await owner.start();
  await scene.expectWhole();
  return true;
}

/**
 * Plays a scene again and again, and each time cuts the owner's power one step later, until the work ends first.
 * @param counted matches the targets at which a change counts as a step
 */
export async function atEveryStep(play, { counted = /^image|disks|groups/, ...setting } = {}) {
  let steps = 1;
  const playing = (scene) => play(scene, (work) => killAfter(scene, steps, counted, work));
  while (await Scene.play({ ...setting, seed: steps }, playing)) steps++;
  expect(steps).to.be.above(10);
}
