import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { KiB } from '../../src/util/units.js';
import { findExpired } from '../../src/snapshot/retention.js';
import { BUG_MESSAGE } from '../soak/bugs.js';
import { Generation, readAll } from '../soak/generations.js';
import { mirrorOf } from '../soak/operator.js';
import { Scene } from '../soak/scene.js';
import { atEveryStep, drain, expectRead, fill, take } from '../soak/steps.js';
import { partsOf } from '../support/insides.js';
import { failureOf } from '../support/seeds.js';

const HOUR_MS = 3_600_000;

describe('snapshots on simulated storage', () => {
  it('keep their neighbours when the owner dies at any step of saving and of a deletion', () =>
    atEveryStep(async (scene, killing) => {
      const generations = [];
      for (const [at, name] of ['a', 'b', 'c'].entries()) {
        generations.push(await take(scene, name));
        await scene.guest.model.change(scene.guest, 'write', at * 8 * KiB, 20 * KiB);
      }
      const wasKilled = await killing(async (owner) => {
        await owner.attempt({ command: 'drain', disk: 'vm1' });
        await owner.attempt({ command: 'deleteSnapshot', disk: 'vm1', name: 'b' });
      });
      await fill(scene);
      await scene.until('a drain', () => scene.owner.command({ command: 'drain', disk: 'vm1' }));
      for (const generation of generations)
        if (generation.name !== 'b' || generation.stored) await expectRead(scene, generation);
      return wasKilled;
    })).timeout(240_000);

  it('are given up with a clear error when a difference file is lost, and destaging goes on once they are deleted', () =>
    Scene.play({}, async (scene) => {
      const generation = await take(scene, 'a');
      await scene.guest.model.change(scene.guest, 'write', 0, 4 * KiB);
      await drain(scene);
      await scene.until('its size to be stored', () => generation.stored.usedBytes > 0);
      scene.site.images.delete(generation.stored.path);
      scene.guest.durability.isLost = true;
      await scene.crashOwner();
      await fill(scene);
      expect(await generation.read()).to.equal(false);
      expect((await failureOf(drain(scene))).message).to.match(/difference file .* is missing/);
      await scene.ask({ command: 'deleteSnapshot', disk: 'vm1', name: 'a' });
      await drain(scene);
      scene.guest.model.checkComplete(scene.image);
    }));

  it('refuse a past that a dead owner had begun to issue', () =>
    Scene.play({}, async (scene) => {
      const { clock } = scene.site;
      await sleep(clock, 100);
      const atMs = Math.round(clock.wallMs());
      await sleep(clock, 100);
      await fill(scene);
      const { owner } = scene;
      owner.onLanded = (target) => target === 'image' && owner.kill();
      await owner.attempt({ command: 'drain', disk: 'vm1' });
      owner.onLanded = undefined;
      await owner.start();
      await scene.expectWhole();
      const error = await failureOf(scene.ask({ command: 'createSnapshot', disks: ['vm1'], name: 'a', atMs }));
      expect(error.message).to.include('reaches back to');
    }));

  it('hold destaging back for the rewind window, and no longer', () =>
    Scene.play({}, async (scene) => {
      const { clock } = scene.site;
      Object.assign(scene.insides.settings, { maxAgeMs: 1000 });
      await scene.ask({ command: 'set', disk: 'vm1', rewindMs: 20_000 });
      await fill(scene);
      await sleep(clock, 19_000);
      expect(scene.insides.log.isDrained).to.equal(false);
      await sleep(clock, 3000);
      expect(scene.insides.log.isDrained).to.equal(true);
    }));

  it("count against the datastore's rate", async () => {
    const drainMs = (hasSnapshot) =>
      Scene.play({}, async (scene) => {
        const { clock, hosts } = scene.site;
        await scene.ask({ command: 'setRate', datastore: 'slow', bytesPerSecond: 8 * KiB }, hosts[0]);
        await sleep(clock, 2000);
        if (hasSnapshot) await take(scene, 'a');
        for (let at = 0; at < 64; at += 4) {
          await scene.guest.model.change(scene.guest, 'write', at * KiB, 4 * KiB);
          await scene.guest.request('flush');
        }
        const startedMs = clock.nowMs();
        await drain(scene);
        return clock.nowMs() - startedMs;
      });
    expect((await drainMs(true)) / (await drainMs(false))).to.be.within(1.6, 2.4);
  });

  it('let destaging go on while a new owner opens many of them on a slow datastore', () =>
    Scene.play({}, async (scene) => {
      const { clock } = scene.site;
      const generations = [];
      for (let count = 0; count < 12; count++) {
        generations.push(await take(scene, `s${count}`));
        await scene.work(1, 'write');
        await drain(scene);
      }
      await scene.crashOwner();
      await scene.work(1, 'write');
      await drain(scene);
      scene.trouble(/^image$/, { delayMs: 100 });
      await scene.work(1, 'write');
      const reading = generations[0].read();
      await sleep(clock, 300);
      await scene.owned.control.drain();
      expect(generations[0].contents).to.equal(undefined);
      expect(await reading).to.equal(true);
    }));

  it('keep destaging from passing one that the catalog is slow to store', () =>
    Scene.play({}, async (scene) => {
      await fill(scene);
      const generation = new Generation(scene.guest, 's');
      generation.end = scene.guest.model.changes.length;
      const heal = scene.trouble(/catalog/, { delayMs: 300 });
      const taking = scene.ask({ command: 'createSnapshot', disks: ['vm1'], name: 's' });
      await scene.until('the mark', () => scene.insides.snapshots.parts.creation.firstGate < Infinity);
      await fill(scene);
      await Promise.all([taking, scene.owned.control.drain()]);
      heal();
      expect(await generation.read()).to.equal(true);
    }));

  describe('after a bug', () => {
    /** The owner's next write to a datastore throws as a bug would. The site's checks then demand that the disk halts. */
    function plantBug({ owned, owner, site }) {
      owner.onCall = (operation, target) => {
        if (operation !== 'write' || target !== 'image') return;
        owner.onCall = undefined;
        site.checks.expectHalt(owner, owned);
        throw new TypeError(BUG_MESSAGE);
      };
      return owned.control;
    }

    it('in the saving of old data are whole, because the disk halts and is opened again', () =>
      Scene.play({}, async (scene) => {
        const generation = await take(scene, 'a');
        await fill(scene);
        const control = plantBug(scene);
        await failureOf(control.drain());
        expect(control.isClosed).to.equal(true);
        await scene.expectWhole();
        await drain(scene);
        await expectRead(scene, generation);
      }));

    it('in a merge are whole, and the deletion is completed', () =>
      Scene.play({}, async (scene) => {
        const generation = await take(scene, 'a');
        await take(scene, 'b');
        await fill(scene);
        await drain(scene);
        const control = plantBug(scene);
        await scene.ask({ command: 'deleteSnapshot', disk: 'vm1', name: 'b' });
        expect(control.isClosed).to.equal(true);
        await scene.until('the deletion', () => scene.record.shared.history.snapshots.length === 1);
        await expectRead(scene, generation);
      }));
  });

  describe('in a group', () => {
    async function spread(scene) {
      const { guests, hosts } = scene.site;
      for (const [at, guest] of guests.entries()) {
        await scene.ask({ command: 'move', disk: guest.name, host: hosts[at].id });
        guest.reconnect(hosts[at]);
        await guest.request('write');
      }
    }

    it('have no write without one that was answered before it, when one host marks late', () =>
      Scene.play({ seed: 2, guests: 2 }, async (scene) => {
        const { clock, guests, hosts } = scene.site;
        await spread(scene);
        const { bus } = partsOf(hosts[1].agent).membership;
        const { onMessage } = bus;
        let lateMarks = 0;
        bus.onMessage = (message) => {
          if (message.request?.command !== 'markCut') return onMessage(message);
          lateMarks++;
          clock.after(500, () => onMessage(message));
        };
        const group = guests.map((guest) => new Generation(guest, 'g'));
        const taking = scene.ask({ command: 'createSnapshot', disks: ['vm1', 'vm2'], name: 'g' }, hosts[0]);
        await sleep(clock, 250);
        for (const guest of guests) await guest.request('write');
        await taking;
        expect(lateMarks).to.equal(1);
        for (const generation of group) expect(await Object.assign(generation, { group }).read()).to.equal(true);
      }));

    for (const victim of ['initiator', 'participant']) {
      it(`exist on all disks or none, and hold writes under 2 s, when the ${victim} dies at any step`, async () => {
        const outcomes = new Set();
        for (let dieAfterMs = 0.5; dieAfterMs < 40; dieAfterMs += 2) {
          await Scene.play({ seed: 2, guests: 2 }, async (scene) => {
            const { clock, guests, hosts } = scene.site;
            const [a, b] = hosts;
            await spread(scene);
            const [dying, survivor] = victim === 'initiator' ? [a, guests[1]] : [b, guests[0]];
            const generations = guests.map((guest) => new Generation(guest, 'g'));
            void a.attempt({ command: 'createSnapshot', disks: ['vm1', 'vm2'], name: 'g' });
            await sleep(clock, dieAfterMs);
            dying.kill();
            const startedMs = clock.nowMs();
            await survivor.request('write');
            expect(clock.nowMs() - startedMs).to.be.below(2000);
            await dying.start();
            await sleep(clock, 20_000);
            const states = generations.map(({ stored }) => (!stored ? 'none' : stored.isPending ? 'pending' : 'all'));
            expect(states[0]).to.equal(states[1]);
            outcomes.add(states[0]);
          });
        }
        expect([...outcomes]).to.have.members(['none', 'all']);
      });
    }
  });

  describe('with a mirror', () => {
    async function mirrored(scene) {
      await scene.ask({ command: 'createMirror', disk: 'vm1', name: 'm', datastore: 'spare' });
      await scene.ask({ command: 'awaitCopy', disk: 'vm1', name: 'm' });
      return scene.site.images.get(mirrorOf(scene.guest).image);
    }

    it('go on destaging when its datastore fails, and copy it again afterwards', () =>
      Scene.play({}, async (scene) => {
        const copy = await mirrored(scene);
        copy.isRemoved = true;
        await fill(scene);
        await scene.until('a drain', () => scene.owner.command({ command: 'drain', disk: 'vm1' }));
        expect(mirrorOf(scene.guest)).to.include({ state: 'copying', copiedBytes: 0 });
        copy.medium.bytes.fill(7);
        copy.isRemoved = false;
        await scene.until('the copy', () => mirrorOf(scene.guest).state === 'current');
        expect(copy.medium.bytes.equals(scene.image)).to.equal(true);
      }));

    it('split it whole or not at all when the owner dies at any step', () =>
      atEveryStep(async (scene, killing) => {
        await mirrored(scene);
        await fill(scene);
        const generation = new Generation(scene.guest, 'split-m-1');
        generation.end = scene.guest.model.changes.length;
        const wasKilled = await killing(async (owner) => {
          await owner.attempt({ command: 'splitMirrors', disks: ['vm1'], name: 'm' });
          await owner.attempt({ command: 'awaitCopy', disk: 'vm1', name: 'm' });
        });
        await fill(scene);
        await scene.until('a drain', () => scene.owner.command({ command: 'drain', disk: 'vm1' }));
        await scene.ask({ command: 'awaitCopy', disk: 'vm1', name: 'm' });
        if (mirrorOf(scene.guest).state === 'split')
          generation.check(await scene.until('the copy', () => readAll(scene.site, 'vm1-m')), 'vm1-m');
        return wasKilled;
      })).timeout(240_000);
  });
});

describe('retention', () => {
  const kept = (hours, keep, zone = 'UTC') => {
    const all = hours.map((hour) => ({ hour, timeMs: Date.UTC(2026, 2, 2) + hour * HOUR_MS }));
    const expired = findExpired(all, { last: 0, hourly: 0, daily: 0, ...keep }, zone);
    return all.filter((it) => !expired.includes(it)).map(({ hour }) => hour);
  };

  it('keeps the last few, and the newest of each hour and day that has one', () => {
    const hours = [1, 23, 24.5, 47.25, 47.75, 96, 96.25, 96.5];
    expect(kept(hours, { last: 2 })).to.deep.equal([96.25, 96.5]);
    expect(kept(hours, { hourly: 3 })).to.deep.equal([24.5, 47.75, 96.5]);
    expect(kept(hours, { last: 2, daily: 3 })).to.deep.equal([23, 47.75, 96.25, 96.5]);
  });

  it('counts days in the time zone', () => {
    expect(kept([1, 22.5, 23.5], { daily: 2 }, 'Europe/Berlin')).to.deep.equal([22.5, 23.5]);
  });
});
