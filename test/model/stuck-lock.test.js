import { expect } from 'chai';
import { sleep } from '../../src/util/clock.js';
import { ForebayError } from '../../src/util/errors.js';
import { KiB, MiB } from '../../src/util/units.js';
import { throwIfFailed } from '../fakes/simulated-device.js';
import { Scene } from '../soak/scene.js';
import { drain, fill } from '../soak/steps.js';
import { partsOf } from '../support/insides.js';
import { Machine } from '../support/machine.js';
import { failureOf } from '../support/seeds.js';

const TIMEOUT_MS = 30_000;
/** How long after its timeout a write may be refused. */
const LATE_MS = 300;

/** Fills a disk's log, and gives the write that then waits: when it was sent, and a promise of its error, if any. */
async function fillUp(clock, device) {
  for (;;) {
    const sentMs = clock.nowMs();
    const outcome = device.write(0, Buffer.alloc(64 * KiB, 1)).catch((error) => error);
    if ((await Promise.race([outcome, sleep(clock, 5000).then(() => 'waits')])) === 'waits') return { sentMs, outcome };
  }
}

describe('a write that waits for room', () => {
  /** `obstacles` says whether another host has the image's lock, and what the datastore does with a write. */
  function withFullLog(obstacles, work) {
    const lockImage = async () => {
      await machine.process.reach('lock', 'image');
      if (obstacles.isLocked) throw new ForebayError('the image is locked');
      return { release: async () => {} };
    };
    const machine = new Machine(1, Buffer.alloc(MiB), { ioTimeoutMs: TIMEOUT_MS, lockImage });
    machine.faults = (operation, target) => (operation === 'write' && target === 'image' ? obstacles.fate : undefined);
    return machine.run(async () => {
      const disk = await machine.open();
      const { sentMs, outcome } = await fillUp(machine.clock, disk);
      const waitedMs = () => machine.clock.nowMs() - sentMs;
      await work({ disk, obstacles, outcome, waitedMs, until: (ms) => machine.sleep(ms - waitedMs()) });
    });
  }

  for (const [what, obstacle] of [
    ['a stuck lock', { isLocked: true }],
    ['a full datastore', { fate: { error: 'ENOSPC' } }],
    ['a failing datastore', { fate: { error: 'EIO' } }],
  ]) {
    it(`succeeds if ${what} recovers just before the timeout, between two retries`, () =>
      withFullLog({ ...obstacle }, async ({ obstacles, outcome, until }) => {
        await until(TIMEOUT_MS - 5);
        obstacles.isLocked = obstacles.fate = undefined;
        expect(await outcome).to.equal(undefined);
      }));

    it(`fails after the timeout if ${what} does not recover`, () =>
      withFullLog({ ...obstacle }, async ({ outcome, waitedMs }) => {
        expect((await outcome).message).to.include('has no room');
        expect(waitedMs()).to.be.within(TIMEOUT_MS, TIMEOUT_MS + LATE_MS);
      }));
  }

  it('succeeds if other work is the first to get a lock that was stuck, and holds it past the timeout', () =>
    withFullLog({ isLocked: true }, async ({ disk, obstacles, outcome, until }) => {
      await until(TIMEOUT_MS - 5);
      obstacles.isLocked = false;
      await disk.destager.underLock(() => until(TIMEOUT_MS + 5000));
      expect(await outcome).to.equal(undefined);
    }));

  it('fails after the timeout if the datastore takes nothing, however often its lock comes and goes', () =>
    withFullLog({ fate: { error: 'EIO' } }, async ({ obstacles, outcome, waitedMs, until }) => {
      const flap = async () => {
        for (let ms = 6000; ms < 3 * TIMEOUT_MS; ms += 3000) await until(ms).then(() => (obstacles.isLocked ^= true));
      };
      expect((await Promise.race([outcome, flap()]))?.message).to.include('has no room');
      expect(waitedMs()).to.be.below(TIMEOUT_MS + LATE_MS);
    }));
});

describe("an image's lock in a cluster", () => {
  /** Has a busy owner delegate a round in a drain. Resolves once the helper holds the lock and is about to write. */
  async function delegate(scene, fate) {
    const { guest, site } = scene;
    const owner = site.hosts.find(({ agent }) => partsOf(agent).election.ownTerm !== undefined);
    guest.reconnect(owner);
    await scene.ask({ command: 'move', disk: 'vm1', host: owner.id });
    owner.isBusy = true;
    await sleep(site.clock, 6000);
    for (let left = 24; left > 0; left--) await fill(scene).then(() => guest.request('flush'));
    await scene.ask({ command: 'setRate', datastore: 'slow', bytesPerSecond: 256 * KiB });
    await sleep(site.clock, 1200);
    return new Promise((resolve) => {
      site.troubles.add((host, operation, target) => {
        if (host.delegatedRounds === 0 || target !== 'image') return undefined;
        if (operation === 'write') resolve({ helper: host, draining });
        return fate(operation);
      });
      const draining = owner.attempt({ command: 'drain', disk: 'vm1' });
    });
  }

  it('fails no write while a late helper, which has become the owner, is writing under it', () =>
    Scene.play({ seed: 2 }, async (scene) => {
      const delays = { write: 0.9 * TIMEOUT_MS, flush: 0.9 * TIMEOUT_MS, unlock: 0.9 * TIMEOUT_MS };
      const { helper } = await delegate(scene, (operation) => ({ delayMs: delays[operation] }));
      delays.write = 0;
      scene.owner.isBusy = false;
      scene.guest.reconnect(helper);
      await scene.ask({ command: 'move', disk: 'vm1', host: helper.id });
      expect(scene.owner).to.equal(helper);
      const { device } = scene.owned;
      const errors = [];
      const write = (...given) => device.write(...given).catch((error) => (errors.push(error), Promise.reject(error)));
      for (let left = 160; left > 0; left--) await scene.guest.model.change({ write }, 'write', 0, 64 * KiB);
      expect(errors).to.deep.equal([]);
    }));

  /** A helper is paused with the lock, and `fenceCommand` powers it off after `fenceMs`. Gives whether one drain works. */
  function drainsWith(fenceMs) {
    return Scene.play({ seed: 2, fenceCommand: ['power-off'] }, async (scene) => {
      const { site } = scene;
      site.fenceMs = fenceMs;
      const { helper, draining } = await delegate(scene, () => undefined);
      helper.process.pause();
      // The file server frees the lock a moment after the host has gone.
      void helper.died.then(() => site.clock.after(500, () => site.revokeLocksOf(helper.process)));
      return (await draining).isDone;
    });
  }

  for (const fenceMs of [1, 3000, 15_000])
    it(`lets a single drain succeed if fenceCommand takes ${fenceMs} ms to free it`, async () =>
      expect(await drainsWith(fenceMs)).to.equal(true));

  it('fails a drain if fenceCommand takes longer than the I/O timeout', async () =>
    expect(await drainsWith(2 * TIMEOUT_MS)).to.equal(false));
});

describe('a move away from a datastore that takes nothing', () => {
  it('starts the timeout of waiting writes again when it switches', () =>
    Scene.play({}, async (scene) => {
      const { site } = scene;
      const { control } = scene.owned;
      await fill(scene);
      site.images.get(scene.record.image).onChange.add(() => throwIfFailed('ENOSPC'));
      await failureOf(drain(scene));
      expect(control.stalledMs).to.be.above(5000);
      await scene.ask({ command: 'moveImage', disk: 'vm1', datastores: ['spare'] });
      await scene.until('the switch', () => control.isDestagingStopped);
      expect(control.stalledMs).to.be.below(1000);
    }));
});
