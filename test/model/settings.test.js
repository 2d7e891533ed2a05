import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { Scene } from '../soak/scene.js';
import { insidesOf, ownedDisk, releaseDisk } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const disk = 'vm1';
const set = (scene, fields, host) => scene.ask({ command: 'set', disk, ...fields }, host);

/** Each flush makes a round of its own. */
async function pileUp(scene, rounds = 30) {
  for (let left = rounds; left > 0; left--) await scene.work(1, 'write').then(() => scene.work(1, 'flush'));
}

/** Delays the first call on the disk's record that `matches` accepts. `hasStruck` tells whether there has been one. */
function delayOnce({ site }, delayMs, matches) {
  const delay = { hasStruck: false };
  site.troubles.add((_, operation, target) => {
    if (delay.hasStruck || !target.includes('/disks/vm1') || !matches(operation)) return undefined;
    delay.hasStruck = true;
    return { delayMs };
  });
  return delay;
}

describe('an owner that was replaced and has yet to notice', () => {
  /** The old owner is left without Redis. */
  async function replaceOwner(scene) {
    const { owner, site } = scene;
    const ownedAt = (host) => ownedDisk(host.agent, disk);
    const endSilence = scene.trouble(/hosts\/soak/, { error: 'EIO' }, owner);
    const endTrouble = scene.trouble(/fence$/, { error: 'EIO' }, owner);
    // Without its lease, the owner of a replicated log would otherwise learn of its successor from the catalog.
    const endBlindness = scene.trouble(/disks\/vm1/, { error: 'EIO' }, owner);
    site.network.withoutRedis.add(owner);
    const next = await scene.until('a takeover', () => site.hosts.find((it) => it !== owner && ownedAt(it)));
    endSilence();
    await sleep(site.clock, 1000);
    endBlindness();
    expect(ownedAt(owner)).not.to.equal(undefined);
    return { owner, next, endTrouble, successor: ownedAt(next).control };
  }

  for (const [request, isFollowed] of [
    [{ command: 'set', priority: 'high' }, ({ settings }) => settings.priority === 'high'],
    [{ command: 'moveLog', pools: ['ssd2', 'ssd3'] }, ({ settings }) => settings.wantedPools?.join() === 'ssd2,ssd3'],
  ]) {
    it(`passes ${request.command} on to its successor`, () =>
      Scene.play({ poolCount: 3 }, async (scene) => {
        const { owner, successor } = await replaceOwner(scene);
        scene.site.network.withoutRedis.delete(owner);
        await scene.ask({ ...request, disk }, owner);
        expect(isFollowed(successor)).to.equal(true);
      }));

    it(`stores no ${request.command} that it cannot pass on`, () =>
      Scene.play({ poolCount: 3 }, async (scene) => {
        const { owner } = await replaceOwner(scene);
        expect((await failureOf(scene.ask({ ...request, disk }, owner))).message).to.include('Redis');
        expect(scene.record.shared).to.include({ priority: 'normal' }).and.not.have.property('wantedPools');
      }));
  }

  it('does not call a switch to write-through complete while a later owner has left writes staged', () =>
    Scene.play({}, async (scene) => {
      const { owner, next, endTrouble } = await replaceOwner(scene);
      scene.guest.reconnect(next);
      await scene.work(1, 'write');
      await releaseDisk(next.agent, disk);
      scene.site.network.withoutRedis.delete(owner);
      // The old owner cannot read its fence until it has learnt from the catalog that it was replaced.
      const { control } = ownedDisk(owner.agent, disk);
      scene.site.troubles.add((host, _, target) =>
        host === owner && /fence$/.test(target) && !control.isClosed ? { error: 'EIO' } : undefined,
      );
      endTrouble();
      await set(scene, { mode: 'write-through' }, owner);
      scene.guest.model.checkComplete(scene.image);
    }));
});

describe('a setting', () => {
  for (const fields of [{ priority: 'high' }, { mode: 'write-back', copies: 1 }]) {
    it(`does not undo a newer one when the catalog answers late: ${Object.keys(fields)}`, () =>
      Scene.play({}, async (scene) => {
        // The new version can be read as soon as it is linked, and its writer then waits for the sync.
        const delay = delayOnce(scene, 3000, (operation) => operation === 'sync');
        const late = set(scene, fields);
        await scene.until('the first to be stored', () => delay.hasStruck);
        await Promise.all([set(scene, { mode: 'write-through' }), late]);
        await scene.work(1, 'write');
        for (const { shared } of [scene.record, insidesOf(scene.owned)])
          expect(shared).to.include({ ...fields, mode: 'write-through' });
        expect(scene.owned.control.status().dirtyBytes).to.equal(0);
      }));
  }

  for (const [request, isFollowed] of [
    [{ command: 'set', mode: 'write-through' }, ({ staged }) => staged.isWrittenThrough],
    [{ command: 'moveLog', pools: ['ssd', 'ssd3'] }, ({ pools }) => pools.join() === 'ssd,ssd3'],
  ]) {
    it(`is followed if it was stored although ${request.command} failed`, () =>
      Scene.play({ poolCount: 3 }, async (scene) => {
        await scene.work(2, 'write');
        const failSync = (_, operation, target) =>
          operation === 'sync' && target.endsWith('disks/vm1') ? { error: 'EIO' } : undefined;
        scene.site.troubles.add(failSync);
        await failureOf(scene.ask({ ...request, disk }));
        await sleep(scene.site.clock, 5000);
        scene.site.troubles.delete(failSync);
        await scene.until('the disk to follow', () => scene.owned && isFollowed(scene.insides));
      }));
  }
});

describe('a switch to write-through', () => {
  it('does not undo a newer setting when the disk changes hands during the drain', () =>
    Scene.play({}, async (scene) => {
      await pileUp(scene);
      const endDelay = scene.trouble(/^image$/, { delayMs: 300 });
      const switching = set(scene, { mode: 'write-through', priority: 'low' });
      await sleep(scene.site.clock, 1000);
      await set(scene, { mode: 'write-back', priority: 'high' });
      await scene.ask({ command: 'move', disk, host: scene.site.hosts.find((it) => it !== scene.owner).id });
      endDelay();
      await switching;
      expect(scene.record.shared).to.include({ mode: 'write-back', priority: 'high' });
    }));

  it('ends when the disk is opened again after the drain', () =>
    Scene.play({}, async (scene) => {
      await pileUp(scene);
      scene.trouble(/^image$/, { delayMs: 100 });
      const { owner } = scene;
      const { control } = scene.owned;
      const finishSwitch = control.finishSwitch.bind(control);
      control.finishSwitch = () => Promise.all([owner.agent.parts.disks.get(disk).release(owner.id), finishSwitch()]);
      let isOver = false;
      const work = async () => {
        while (!isOver) await pileUp(scene, 1);
      };
      await Promise.all([set(scene, { mode: 'write-through' }).finally(() => (isOver = true)), work()]);
      expect(scene.record.shared.isSwitching).to.equal(false);
    }));

  it('does not call a later one complete', () =>
    Scene.play({}, async (scene) => {
      const isLastStep = (operation) => operation === 'link' && scene.record.shared.isSwitching;
      const delay = delayOnce(scene, 3000, isLastStep);
      const first = set(scene, { mode: 'write-through' });
      await scene.until('its last step', () => delay.hasStruck);
      await set(scene, { mode: 'write-back' });
      await pileUp(scene);
      scene.trouble(/^image$/, { delayMs: 500 });
      void set(scene, { mode: 'write-through' });
      await scene.until('the later one', () => scene.record.shared.isSwitching);
      await first;
      expect(scene.record.shared.isSwitching).to.equal(true);
    }));
});
