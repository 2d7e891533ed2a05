import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { Scene } from '../soak/scene.js';
import { failureOf } from '../support/seeds.js';

const disk = 'vm1';
const set = (scene, fields, host) => scene.ask({ command: 'set', disk, ...fields }, host);

/** Each flush makes a round of its own. */
async function pileUp(scene, rounds = 30) {
  for (let left = rounds; left > 0; left--) await scene.work(1, 'write').then(() => scene.work(1, 'flush'));
}

describe('an owner that was replaced and has yet to notice', () => {
  /** The old owner is left without Redis. */
  async function replaceOwner(scene) {
    const { owner, site } = scene;
    const tenureOf = (host) => host.agent.disks.get('vm1')?.owned;
    const endSilence = scene.trouble(/hosts\/soak/, { error: 'EIO' }, owner);
    const endTrouble = scene.trouble(/fence$/, { error: 'EIO' }, owner);
    site.network.withoutRedis.add(owner);
    const next = await scene.until('a takeover', () => site.hosts.find((it) => it !== owner && tenureOf(it)));
    endSilence();
    await sleep(site.clock, 1000);
    expect(tenureOf(owner)).not.to.equal(undefined);
    return { owner, next, endTrouble, successor: tenureOf(next) };
  }

  for (const [request, isFollowed] of [
    [{ command: 'set', priority: 'high' }, ({ priority }) => priority === 'high'],
    [{ command: 'moveLog', pools: ['ssd2', 'ssd3'] }, ({ shared }) => shared.wantedPools?.join() === 'ssd2,ssd3'],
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
      await next.agent.disk(disk).release(null);
      scene.site.network.withoutRedis.delete(owner);
      const { lease } = owner.agent.disk(disk).owned.disk.log;
      const forfeit = lease.forfeit.bind(lease);
      lease.forfeit = () => (endTrouble(), forfeit());
      await set(scene, { mode: 'write-through' }, owner);
      scene.guest.model.checkComplete(scene.image);
    }));
});

describe('a setting', () => {
  for (const fields of [{ priority: 'high' }, { mode: 'write-back', copies: 1 }]) {
    it(`does not undo a newer one when the catalog answers late: ${Object.keys(fields)}`, () =>
      Scene.play({}, async (scene) => {
        const { catalog } = scene.owner.agent.host.storage;
        const update = catalog.update.bind(catalog);
        catalog.update = async (...given) => {
          const entry = await update(...given);
          catalog.update = update;
          return sleep(scene.site.clock, 3000).then(() => entry);
        };
        const late = set(scene, fields);
        await scene.until('the first to be stored', () => catalog.update === update);
        await Promise.all([set(scene, { mode: 'write-through' }), late]);
        await scene.work(1, 'write');
        for (const { shared } of [scene.record, scene.owned])
          expect(shared).to.include({ ...fields, mode: 'write-through' });
        expect(scene.owned.disk.load().dirtyBytes).to.equal(0);
      }));
  }

  for (const [request, isFollowed] of [
    [{ command: 'set', mode: 'write-through' }, ({ disk }) => disk.isWrittenThrough],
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
        await scene.until('the disk to follow', () => scene.owned && isFollowed(scene.owned));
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
      const { owner, owned } = scene;
      const wait = owned.disk.untilWrittenThrough.bind(owned.disk);
      owned.disk.untilWrittenThrough = () => Promise.all([owner.agent.disk(disk).release(owner.id), wait()]);
      let isOver = false;
      const work = async () => {
        while (!isOver) await pileUp(scene, 1);
      };
      await Promise.all([set(scene, { mode: 'write-through' }).finally(() => (isOver = true)), work()]);
      expect(scene.record.shared.isSwitching).to.equal(false);
    }));

  it('does not call a later one complete', () =>
    Scene.play({}, async (scene) => {
      const staged = scene.owned.disk;
      const wait = staged.untilWrittenThrough.bind(staged);
      let goOn;
      staged.untilWrittenThrough = () => wait().then(() => new Promise((resolve) => (goOn = resolve)));
      const first = set(scene, { mode: 'write-through' });
      await scene.until('its last step', () => goOn);
      await set(scene, { mode: 'write-back' });
      await pileUp(scene);
      scene.trouble(/^image$/, { delayMs: 500 });
      void set(scene, { mode: 'write-through' });
      await scene.until('the later one', () => scene.record.shared.isSwitching);
      goOn();
      await first;
      expect(scene.record.shared.isSwitching).to.equal(true);
    }));
});
