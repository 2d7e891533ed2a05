import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { IoError } from '../../src/util/errors.js';
import { BUG_MESSAGE } from '../soak/bugs.js';
import { Scene } from '../soak/scene.js';
import { stallRoundWithoutLock } from '../support/stalled-round.js';
import { partsOf, reachDisk, releaseDisk } from '../support/insides.js';

describe('a halted disk whose last round is still being written to an image that has no lock', () => {
  const play = (work) =>
    Scene.play({}, async (scene) => {
      const { owner, site } = scene;
      const { control, draining } = await stallRoundWithoutLock(scene, 20_000);
      owner.onCall = (operation, target) => {
        if (operation !== 'write' || !target.endsWith('.seg')) return;
        owner.onCall = undefined;
        throw new TypeError(BUG_MESSAGE);
      };
      let isClosed = false;
      const closing = draining.then(() => control.close()).then(() => (isClosed = true));

      // The site fails the test if the late write reaches the image after one of a later epoch.
      await work(scene, () => isClosed);
      expect(control.isClosed).to.equal(true);
      await scene.ask({ command: 'drain', disk: 'vm1' });
      await closing;
      await sleep(site.clock, 25_000);
      scene.guest.model.checkComplete(scene.image);
    });

  it('is not handed to another host before that round has ended', () =>
    play(async (scene) => {
      const other = scene.site.hosts.find((host) => host !== scene.owner);
      await scene.work(5, 'write');
      await scene.ask({ command: 'move', disk: 'vm1', host: other.id });
    }));

  it('is not closed cleanly before that round has ended', () =>
    play(async (scene, isClosed) => {
      const { owner } = scene;
      await scene.work(5, 'write');
      await releaseDisk(owner.agent, 'vm1');
      expect(isClosed()).to.equal(true);
      await reachDisk(owner.agent, 'vm1');
    }));

  it('keeps its owner in the catalog if it cannot be opened again, so that a successor fences that host', () =>
    play(async (scene) => {
      const { owner, owned, site } = scene;
      const { platform } = partsOf(owner.agent);
      const { openImage } = platform;
      platform.openImage = () => Promise.reject(new IoError('EIO', 'the image cannot be opened'));
      const writing = scene.work(1, 'write');
      await sleep(site.clock, 3000);
      expect(owned.control.isClosed).to.equal(true);
      expect((await partsOf(owner.agent).storage.readDisk('vm1')).record.owner).to.include({ host: owner.id });
      platform.openImage = openImage;
      await writing;
    }));
});
