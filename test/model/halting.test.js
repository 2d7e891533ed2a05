import { expect } from 'chai';
import { ReplacedError } from '../../src/engine/control.js';
import { Scene } from '../soak/scene.js';
import { stallRoundWithoutLock } from '../support/stalled-round.js';
import { ownedDisk, partsOf, reachDisk } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

/** Has the owner's next matching call on storage throw as a bug would. Returns the log messages that report a bug. */
function plantBug({ owner, site }, matches) {
  const reports = [];
  const logged = site.checks.logged.bind(site.checks);
  site.checks.logged = (who, message, fields) =>
    fields.cause === 'a planted bug' ? reports.push({ message, ...fields }) : logged(who, message, fields);
  owner.onCall = (operation, target) => {
    if (!matches(operation, target)) return;
    owner.onCall = undefined;
    throw new TypeError('a planted bug');
  };
  return reports;
}

const inDestaging = (operation, target) => operation === 'write' && target === 'image';
const inLogging = (operation, target) => operation === 'write' && target.endsWith('.seg');

describe("a bug in one of a disk's tasks", () => {
  it('stops that disk and no other, and its host opens it again with every acknowledged write', () =>
    Scene.play({ guests: 2 }, async (scene) => {
      const { owner, owned, site } = scene;
      await scene.ask({ command: 'move', disk: 'vm2', host: owner.id });
      const other = await reachDisk(owner.agent, 'vm2');
      await scene.work(10, 'write');
      const reports = plantBug(scene, inDestaging);
      await failureOf(owned.control.drain());

      expect(reports).to.have.length(1);
      expect(reports[0]).to.include({ disk: 'vm1' });
      expect(owned.control.isClosed).to.equal(true);
      await site.guests[1].request('write');
      await scene.work(5, 'write');
      await scene.ask({ command: 'drain', disk: 'vm1' });
      scene.guest.model.checkComplete(scene.image);
      expect(scene.owner).to.equal(owner);
      expect(ownedDisk(owner.agent, 'vm2')).to.equal(other);
      expect(other.control.isClosed).to.equal(false);
      expect(scene.guest.lostConnections).to.equal(0);
    }));

  it('is not taken for a takeover when it strikes while a snapshot is stored', () =>
    Scene.play({}, async (scene) => {
      const { owner } = scene;
      await scene.work(5, 'write');
      const reports = plantBug(scene, (operation, target) => operation === 'link' && target.startsWith('/catalog'));
      await failureOf(scene.ask({ command: 'createSnapshot', disks: ['vm1'], name: 'a' }));
      expect(reports).not.to.be.empty;
      expect(partsOf(owner.agent).counts.fencings).to.equal(0);
      await scene.expectWhole();
    }));

  it('leaves its epoch open as a kill would, and the halted disk stores and answers nothing', () =>
    Scene.play({}, async (scene) => {
      const { owner } = scene;
      const { control, device } = scene.owned;
      await scene.work(10, 'write');
      // The host must not open the disk again, or that would raise the epoch and refuse the writes by itself.
      owner.agent.parts.disks.get('vm1').stop();
      const before = structuredClone(scene.record);
      plantBug(scene, inDestaging);
      await failureOf(control.drain());
      await control.close();

      expect(await failureOf(control.changeSettings({ priority: 'high' }))).to.be.instanceOf(ReplacedError);
      expect(await failureOf(device.read(0, 512))).to.include({ code: 'EIO' });
      expect(scene.record).to.deep.equal(before);
    }));

  it("keeps the next epoch's rounds behind one that is still under way, on an image that has no lock", () =>
    Scene.play({}, async (scene) => {
      const { control, draining } = await stallRoundWithoutLock(scene, 10_000);
      plantBug(scene, inLogging);

      // The site fails the test if the late write reaches the image after one of the next epoch.
      await scene.work(5, 'write');
      expect(control.isClosed).to.equal(true);
      await scene.ask({ command: 'drain', disk: 'vm1' });
      await Promise.all([draining, control.close()]);
      scene.guest.model.checkComplete(scene.image);
    }));
});
