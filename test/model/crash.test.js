import { expect } from 'chai';
import { ForebayError } from '../../src/util/errors.js';
import { KiB, MiB } from '../../src/util/units.js';
import { SeededRandom } from '../fakes/random.js';
import { GuestModel } from '../support/guest-model.js';
import { HOUR_MS, Machine } from '../support/machine.js';
import { forEachSeed } from '../support/seeds.js';

/** Forks are checked as they come, since keeping one for each of thousands of steps takes a lot of memory. */
const FORKS_AT_ONCE = 8;

function setUp(seed, options) {
  const guest = new GuestModel(96 * KiB);
  const windowMs = new SeededRandom(seed).pick([100, 2000, HOUR_MS]);
  return { guest, machine: new Machine(seed, guest.firstContents, { windowMs, ...options }) };
}

/** Calls fail or are slow now and then, but never for as long as the I/O timeout. */
function flakyStorage(random, failureChance) {
  return (operation, target) => {
    if (random.chance(failureChance)) return { error: operation === 'write' ? random.pick(['EIO', 'ENOSPC']) : 'EIO' };
    return { delayMs: random.chance(0.03) ? random.below(50) : target === 'image' ? 1 : 0 };
  };
}

async function expectWholeAfterRestart(machine, guest) {
  machine.faults = () => undefined;
  machine.onStep = () => {};
  const disk = await machine.open();
  expect(await guest.checkRead(disk)).to.equal(true);
  await disk.drain();
  await machine.close();
  expect(machine.env.files.openFiles).to.equal(0);
  machine.cutPower();
  guest.checkComplete(machine.image.bytes);
}

describe('a staged disk on simulated storage', () => {
  // Every start meets dozens of missing files, and Mocha would have a stack trace of unlimited depth taken for each.
  const { stackTraceLimit } = Error;
  before(() => void (Error.stackTraceLimit = 6));
  after(() => void (Error.stackTraceLimit = stackTraceLimit));

  for (const failureChance of [0, 0.02]) {
    it(`survives a power cut at every step, with ${failureChance * 100}% of calls failing`, async () => {
      let [steps, stepsInOverlap] = [0, 0];
      await forEachSeed(2, async (seed) => {
        const { guest, machine } = setUp(seed + failureChance * 1000);
        const crashes = [];
        let pause;
        machine.onStep = () => {
          if (machine.disk?.log.recordsInFlight > 1) stepsInOverlap++;
          if (crashes.push([machine.forkAfterPowerCut(steps++), guest.snapshot()]) >= FORKS_AT_ONCE) pause?.();
        };
        const live = async () => {
          for (const ending of ['kill', 'close', 'drain']) {
            machine.faults = () => undefined;
            const disk = await machine.open();
            machine.faults = flakyStorage(machine.random, failureChance);
            await guest.work(disk, machine, ending === 'kill' ? 130 : 25);
            machine.faults = () => undefined;
            if (ending === 'drain') await disk.drain();
            await (ending === 'kill' ? machine.kill() : machine.close());
          }
          return 'ended';
        };
        const life = live();
        for (let outcome; outcome !== 'ended';) {
          // The machine's time stands still while its forks are checked.
          outcome = await machine.run(() => Promise.race([life, new Promise((resolve) => (pause = resolve))]));
          for (const [fork, knowledge] of crashes.splice(0)) {
            knowledge.checkOrdered(fork.image.bytes);
            await fork.run(() => expectWholeAfterRestart(fork, knowledge));
          }
        }
        expect(guest.failures).to.deep.equal([]);
      });
      expect(steps).to.be.above(500);
      expect(stepsInOverlap).to.be.above(50);
    });
  }

  for (const order of ['fifo', 'coalesce']) {
    it(`keeps its promises through a chain of kills and power cuts, in recovery too (${order})`, () =>
      forEachSeed(40, async (seed) => {
        const { guest, machine } = setUp(seed, { order });
        const { random } = machine;
        await machine.run(async () => {
          for (let life = 0; life < 10; life++) {
            machine.clock.wallOffsetMs += random.pick([0, 0, HOUR_MS, -HOUR_MS]);
            machine.faults = flakyStorage(random, random.pick([0, 0.005, 0.05]));
            let stepsLeft = 1 + random.below(random.pick([40, 600]));
            await new Promise((resolve, reject) => {
              machine.onStep = () => {
                if (order === 'fifo' && random.chance(0.1)) guest.checkOrdered(machine.image.bytes);
                if (--stepsLeft === 0) resolve(machine.kill());
              };
              const live = async () => {
                const disk = await machine.open({ capacityBytes: random.pick([MiB, 2 * MiB]) }).catch((error) => {
                  // A start may fail because storage does, but never with a claim that the log is damaged.
                  if (!/simulated failure|cannot be read/.test(error.message)) throw error;
                });
                if (disk) await guest.work(disk, machine, 200);
              };
              live().then(resolve, reject);
            });
            if (random.chance(0.5)) machine.cutPower();
            else machine.kill();
            if (order === 'fifo') guest.checkOrdered(machine.image.bytes);
          }
          expect(guest.failures).to.deep.equal([]);
          await expectWholeAfterRestart(machine, guest);
        });
      }));
  }

  it('keeps a write after a first start that was killed at any step', async () => {
    for (let steps = 1; steps < 25; steps++) {
      await forEachSeed(4, async (seed) => {
        const { guest, machine } = setUp(seed);
        await machine.run(async () => {
          await new Promise((resolve, reject) => {
            let stepsLeft = steps;
            machine.onStep = () => --stepsLeft === 0 && resolve(machine.kill());
            machine.open().catch(reject);
          });
          await guest.change(await machine.open(), 'write', 0, 512);
          machine.cutPower();
          await expectWholeAfterRestart(machine, guest);
        });
      });
    }
  });

  it('never lets a write that timed out land on top of a later one', async () => {
    let timeouts = 0;
    await forEachSeed(25, async (seed) => {
      const { guest, machine } = setUp(seed, { ioTimeoutMs: 500 });
      const { random } = machine;
      await machine.run(async () => {
        const disk = await machine.open();
        const flaky = flakyStorage(random, 0.01);
        machine.faults = (...call) => ({
          ...flaky(...call),
          ...(random.chance(0.02) && { delayMs: random.below(3000) }),
        });
        await guest.work(disk, machine, 300);
        // Some of the injected failures say that the pool is full.
        for (const failure of guest.failures)
          expect(failure)
            .to.be.instanceOf(ForebayError)
            .and.include({ code: /file system has no room/.test(failure.message) ? 'ENOSPC' : 'EIO' });
        timeouts += guest.failures.length;
        machine.cutPower();
        guest.checkOrdered(machine.image.bytes);
        await expectWholeAfterRestart(machine, guest);
      });
    });
    expect(timeouts).to.be.above(0);
  });
});
