import { expect } from 'chai';
import { datastoresOf, pageMapOf } from '../../src/catalog/page-map.js';
import { findMove } from '../../src/catalog/snapshots.js';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { areMovesOver, checkNoImageIsLeft } from '../soak/moves.js';
import { Scene } from '../soak/scene.js';
import { atEveryStep, drain, expectRead, fill, take } from '../soak/steps.js';
import { failureOf } from '../support/seeds.js';

const disk = 'vm1';
const placesOf = (scene) => datastoresOf(pageMapOf(scene.record));
const moveOf = (scene) => findMove(scene.record.shared.history);

async function move(scene, ...datastores) {
  await scene.ask({ command: 'moveImage', disk, datastores });
  await scene.ask({ command: 'awaitMove', disk, datastores });
}

async function limit(scene, datastore, bytesPerSecond) {
  await scene.ask({ command: 'setRate', datastore, bytesPerSecond });
  await sleep(scene.site.clock, 2000);
}

async function expectSettled(scene) {
  await scene.until('the move to end', () => areMovesOver(scene.record));
  await scene.until('a drain', () => scene.owner?.command({ command: 'drain', disk }));
  scene.guest.model.checkComplete(scene.image);
  checkNoImageIsLeft(scene.site, scene.guest);
}

/** A move that the catalog has by then must end unaided. */
function withCrashes(before, request, check, setting) {
  return atEveryStep(async (scene, killing) => {
    const prepared = await before(scene);
    let isBegun = false;
    const wasKilled = await killing(async (owner) => {
      isBegun = await owner.command({ ...request, disk });
      await owner.attempt({ ...request, disk, command: 'awaitMove' });
    });
    await scene.work(3, 'write');
    await expectSettled(scene);
    await check(scene, isBegun, prepared);
    return wasKilled;
  }, setting);
}

describe('a move between datastores', () => {
  /** Of the three changes that make a version of the record, the link is the one that counts. */
  const counted = /^image|disks.*json$|forebay-cluster$/;

  it('keeps the disk and its snapshot when the owner dies at any step', () =>
    withCrashes(
      async (scene) => {
        const generation = await take(scene, 'a');
        await scene.guest.model.change(scene.guest, 'write', 0, 8 * KiB);
        await drain(scene);
        await scene.work(2, 'write');
        return generation;
      },
      { command: 'moveImage', datastores: ['spare'] },
      async (scene, isBegun, generation) => {
        await expectRead(scene, generation);
        if (!isBegun) return;
        expect(placesOf(scene)).to.deep.equal(['spare']);
        expect([...scene.site.images.keys()].filter((path) => !path.startsWith('/spare/'))).to.deep.equal([]);
      },
      { counted },
    ));

  it('gathers a spanned disk in a file that it has, when the owner dies at any step', () =>
    withCrashes(
      (scene) => move(scene, 'slow', 'spare').then(() => scene.work(2, 'write')),
      { command: 'moveImage', datastores: ['spare'] },
      (scene, isBegun) => {
        if (!isBegun) return;
        expect(scene.record.shared.span).to.equal(undefined);
        scene.guest.model.checkComplete(scene.site.images.get('/spare/vm1.raw').medium.bytes);
      },
      { counted },
    ));

  it("is paced by the datastore's rate, and goes on after a takeover at the page that it had reached", () =>
    Scene.play({ copyStepBytes: 8 * KiB }, async (scene) => {
      await limit(scene, 'spare', 2 * KiB);
      await scene.ask({ command: 'moveImage', disk, datastores: ['spare'] });
      await sleep(scene.site.clock, 15_000);
      const { copiedBytes } = moveOf(scene);
      expect(copiedBytes).to.be.within(16 * KiB, 44 * KiB);
      const { medium } = scene.site.images.get('/spare/vm1.raw');
      const [write, offsets] = [medium.write.bind(medium), []];
      medium.write = (offset, data) => write(offset, data, offsets.push(offset));
      await scene.crashOwner();
      await scene.expectWhole();
      await expectSettled(scene);
      expect(Math.min(...offsets)).to.equal(copiedBytes);
    }));

  it('sends writes to both sides, whether their pages are copied yet or not', () =>
    Scene.play({ copyStepBytes: 8 * KiB }, async (scene) => {
      await limit(scene, 'spare', 16 * KiB);
      await scene.ask({ command: 'moveImage', disk, datastores: ['spare'] });
      for (const offset of [60 * KiB, 0, 512]) {
        await scene.guest.model.change(scene.guest, 'write', offset, KiB);
        await drain(scene);
        await sleep(scene.site.clock, 300);
      }
      expect(moveOf(scene).state).to.equal('copying');
      scene.guest.model.checkComplete(scene.site.images.get('/slow/vm1.raw').medium.bytes);
      await expectSettled(scene);
      expect(placesOf(scene)).to.deep.equal(['spare']);
    }));

  it('leaves the source whole when it is cancelled, with what was destaged meanwhile', () =>
    Scene.play({ copyStepBytes: 8 * KiB }, async (scene) => {
      await limit(scene, 'spare', 4 * KiB);
      await scene.ask({ command: 'moveImage', disk, datastores: ['spare'] });
      await scene.guest.model.change(scene.guest, 'write', 0, 4 * KiB);
      await drain(scene);
      const waiting = failureOf(scene.ask({ command: 'awaitMove', disk, datastores: ['spare'] }));
      expect((await scene.status()).moving).to.deep.include({ datastores: ['spare'], totalBytes: 64 * KiB });
      expect((await failureOf(move(scene, 'third'))).message).to.include('--cancel');
      expect(await scene.ask({ command: 'cancelMove', disk })).to.equal(true);
      expect((await waiting).message).to.include('called off');
      await expectSettled(scene);
      expect([...scene.site.images.keys()]).to.deep.equal(['/slow/vm1.raw']);
    }));

  it("counts each page's destaging against its own datastore's rate", () =>
    Scene.play({}, async (scene) => {
      const { clock } = scene.site;
      await move(scene, 'slow', 'third');
      await limit(scene, 'third', 2 * KiB);
      const { table, parts } = scene.record.shared.span;
      const drainMs = async (datastore) => {
        for (const [page, part] of [...table].entries()) {
          if (parts[part].datastore !== datastore) continue;
          await scene.guest.model.change(scene.guest, 'write', page * 4 * KiB, 4 * KiB);
          await scene.guest.request('flush');
        }
        const startedMs = clock.nowMs();
        await drain(scene);
        return clock.nowMs() - startedMs;
      };
      expect(await drainMs('slow')).to.be.below(2000);
      expect(await drainMs('third')).to.be.within(10_000, 20_000);
    }));

  it("sends a spanned disk's hottest pages elsewhere, and frees them where they were", () =>
    Scene.play({}, async (scene) => {
      await move(scene, 'slow', 'spare');
      const hot = scene.record.shared.span.table.lastIndexOf('0');
      await fill(scene);
      for (let left = 12; left > 0; left--) {
        await scene.guest.model.change(scene.guest, 'write', hot * 4 * KiB, 4 * KiB);
        await drain(scene);
      }
      await scene.ask({ command: 'moveImage', disk, datastores: ['third'], shed: { from: 'slow', isForHeat: true } });
      await expectSettled(scene);
      expect([...scene.record.shared.span.table.matchAll(/2/g)].map(({ index }) => index)).to.deep.equal([hot]);
      const left = scene.site.images.get('/slow/vm1.raw').medium.bytes.subarray(hot * 4 * KiB, (hot + 1) * 4 * KiB);
      expect(left.some(Boolean)).to.equal(false);
    }));
});

describe('a move between pools', () => {
  /** A host reopens a disk only after it has opened the image once more, as a trial. */
  const preventReopening = ({ site }) =>
    site.troubles.add((_, operation, path) =>
      operation === 'open' && path === 'image' ? { error: 'EIO' } : undefined,
    );

  it('keeps every staged write when the owner dies at any step', () =>
    withCrashes(
      (scene) => scene.work(2, 'write'),
      { command: 'moveLog', pools: ['ssd', 'ssd3'] },
      async (scene, isBegun) => {
        if (!isBegun) return;
        expect(scene.record.shared.pools).to.have.members(['ssd', 'ssd3']);
        await scene.until('the old copy to go', () => scene.files('ssd2', /\.seg$/).length === 0);
      },
      { poolCount: 3, counted: /disks.*json$|\.part$|ssd3.*(seg|head)$|stale$/ },
    ));

  it('is served from the new pool alone, if the others are lost as soon as that has all of it', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      await fill(scene);
      await scene.ask({ command: 'moveLog', disk: 'vm1', pools: ['ssd2', 'ssd3'] });
      await scene.until('three whole copies', () => scene.record.pools.filter((it) => !it.fromEpoch).length === 3);
      const crashing = scene.crashOwner();
      for (const pool of ['ssd', 'ssd2']) scene.site.wipe(pool);
      await crashing;
      await scene.expectWhole();
    }));

  it('ends when the pools that the log has are asked for again', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      const { pools } = scene.record.shared;
      preventReopening(scene);
      await scene.ask({ command: 'moveLog', disk: 'vm1', pools: ['ssd', 'ssd3'] });
      await scene.ask({ command: 'moveLog', disk: 'vm1', pools });
      expect(scene.record.shared).to.deep.include({ pools }).and.not.have.property('wantedPools');
    }));

  it('is refused when the number of copies changes while its pools are checked', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      preventReopening(scene);
      const endDelay = scene.trouble(/^\/ssd3\/?[^/]*$/, { delayMs: 500 });
      const moving = scene.ask({ command: 'moveLog', disk: 'vm1', pools: ['ssd', 'ssd3'] }).catch((error) => error);
      await sleep(scene.site.clock, 100);
      await scene.owned.control.changeSettings({ copies: 1 });
      endDelay();
      expect((await moving)?.message).to.include('copies of disk vm1 was changed meanwhile');
      expect(scene.record.shared).not.to.have.property('wantedPools');
    }));

  it('goes by the number of copies as it is now, and not as the disk was opened', () =>
    Scene.play({ poolCount: 2 }, async (scene) => {
      const endTrouble = scene.trouble(/^\/ssd2/, { error: 'EIO' });
      await scene.work(5, 'write');
      await scene.until('a reopening on one copy', () => scene.owned?.control.entry.record.shared.pools.length === 1);
      await scene.ask({ command: 'set', disk: 'vm1', copies: 1 });
      endTrouble();
      await sleep(scene.site.clock, 90_000);
      await scene.ask({ command: 'moveLog', disk: 'vm1', pools: ['ssd2'] });
      await scene.until('the move', () => scene.record.shared.pools.join() === 'ssd2');
    }));

  it('can be asked for again after it was called off', () =>
    Scene.play({ poolCount: 3 }, async (scene) => {
      const pools = ['ssd', 'ssd3'];
      await scene.work(5, 'write');
      await scene.ask({ command: 'moveLog', disk, pools });
      const endTrouble = scene.trouble(/^\/ssd3/, { error: 'EIO' });
      expect((await failureOf(scene.ask({ command: 'awaitMove', disk, pools }))).message).to.include('called off');
      endTrouble();
      await sleep(scene.site.clock, 10_000);
      for (const command of ['moveLog', 'awaitMove']) await scene.ask({ command, disk, pools });
      expect(scene.record.shared.pools).to.have.members(pools);
    }));

  describe('within a zone', () => {
    /** To ssd3, which is in the zone of the pool that it replaces. */
    async function beginSlowMove(scene, zone, pools) {
      scene.site.config.pools.ssd3.zone = zone;
      await scene.work(20, 'write');
      const endDelay = scene.trouble(/ssd3.*\.part$/, { delayMs: 400 });
      await scene.ask({ command: 'moveLog', disk, pools });
      await scene.until('the backfill', () => scene.owned?.control.pools.includes('ssd3'));
      scene.site.clock.after(5000, endDelay);
    }

    it('does not leave both copies there when a second one is asked for meanwhile', () =>
      Scene.play({ poolCount: 3 }, async (scene) => {
        await scene.ask({ command: 'set', disk, copies: 1 });
        await sleep(scene.site.clock, 5000);
        await beginSlowMove(scene, 'ssd', ['ssd3']);
        await scene.ask({ command: 'set', disk, copies: 2 });
        await scene.until('two zones', () => scene.owned?.control.pools.join() === 'ssd,ssd2');
      }));

    it('is begun when the zones are edited, and keeps a block that is good in only the copy that goes', () =>
      Scene.play({ poolCount: 3 }, async (scene) => {
        const { guest, site } = scene;
        for (const offset of [0, 8192, 8192]) await guest.model.change(guest, 'write', offset, 4096);
        await sleep(site.clock, 500);
        const block = await scene.owned.device.read(0, 4096);
        const { bytes } = scene.files('ssd', /\.seg$/).find((it) => it.bytes.includes(block));
        guest.durability.isLost = true;
        bytes[bytes.indexOf(block)] ^= 1;
        site.config.pools.ssd2.zone = 'ssd';
        await scene.until('two zones', () => scene.owned?.control.pools.join() === 'ssd,ssd3');
        await drain(scene);
        guest.model.checkComplete(scene.image);
      }));

    it('writes through when the other zone fails meanwhile, until that is back', () =>
      Scene.play({ poolCount: 3 }, async (scene) => {
        await beginSlowMove(scene, 'ssd2', ['ssd', 'ssd3']);
        const endTrouble = scene.trouble(/^\/ssd\//, { error: 'EIO' });
        await scene.work(2, 'write');
        await sleep(scene.site.clock, 10_000);
        const cause = 'Both copies of its log are in zone ssd2.';
        expect(await scene.status()).to.nested.include({ mode: 'write-through', 'degraded.cause': cause });
        endTrouble();
        await scene.until('two zones', () => scene.owned?.control.pools.join() === 'ssd2,ssd');
      }));
  });

  it('empties a pool, which can then be lost, without draining', () =>
    Scene.play({ poolCount: 3, guests: 2 }, async (scene) => {
      await fill(scene);
      const moved = await scene.ask({ command: 'evacuatePool', pool: 'ssd' });
      expect(moved.map(({ pools }) => pools.toSorted())).to.deep.equal(Array(2).fill(['ssd2', 'ssd3']));
      expect(scene.insides.log.isDrained).to.equal(false);
      scene.site.wipe('ssd');
      scene.site.wipe('ssd2');
      await scene.crashOwner();
      await scene.expectWhole();
    }));
});
