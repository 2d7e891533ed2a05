import { expect } from 'chai';
import { OpeningQueue } from '../../src/host/opening-queue.js';
import { sleep } from '../../src/util/clock.js';
import { VirtualClock } from '../fakes/virtual-clock.js';

const FENCING_MS = 3250;
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Openings that use their storage for 100 ms before they wait out a lease, and for 100 ms after. */
function play(work) {
  const clock = new VirtualClock();
  const queue = new OpeningQueue(clock);
  const running = { now: 0, most: 0 };
  const useStorage = async (ms) => {
    running.most = Math.max(running.most, ++running.now);
    await sleep(clock, ms);
    running.now--;
  };
  const open = async (opening, datastore = 'slow', storageMs = 100) => {
    const startedMs = clock.nowMs();
    await queue.enter(opening, { record: { shared: { datastore, pools: ['ssd'] } } });
    await useStorage(storageMs);
    await queue.stepAside(opening, sleep(clock, FENCING_MS));
    await useStorage(storageMs);
    queue.leave(opening);
    return clock.nowMs() - startedMs;
  };
  return clock.run(work({ clock, queue, open, running }));
}

describe('the queue of disks to open', () => {
  it('opens 16 at a time in the background, and does not count those that wait out a lease', () =>
    play(async ({ open, running }) => {
      const tookMs = await Promise.all(times(1000, () => open({ isDemanded: false })));
      expect(running.most).to.equal(16);
      expect(Math.max(...tookMs)).to.be.below(13_000);
    }));

  it('lets the last disk go first when a client asks for it', () =>
    play(async ({ clock, queue, open }) => {
      const openings = times(1000, () => ({ isDemanded: false }));
      const all = openings.map((opening) => open(opening));
      await sleep(clock, 50);
      queue.demand(openings.at(-1));
      expect(await all.at(-1)).to.be.at.most(FENCING_MS + 250);
    }));

  it('finishes the first disks before it begins the last, when clients ask for all at once', () =>
    play(async ({ open, running }) => {
      const tookMs = await Promise.all(times(1000, () => open({ isDemanded: true })));
      expect(running.most).to.equal(24);
      expect(tookMs[0]).to.be.at.most(FENCING_MS + 300);
    }));

  it('lets a datastore that hangs hold up only its own disks', () =>
    play(async ({ open }) => {
      for (const isDemanded of [false, true]) times(500, () => open({ isDemanded }, 'hung', 3_600_000));
      const [demanded, ...others] = await Promise.all(times(16, (index) => open({ isDemanded: index === 0 })));
      expect(demanded).to.equal(FENCING_MS + 200);
      expect(Math.max(...others)).to.be.at.most(FENCING_MS + 1200);
    }));

  it('lets an opening that leaves go on, so that a stop does not wait for its turn', () =>
    play(async ({ clock, queue, open }) => {
      times(16, () => open({ isDemanded: false }, 'slow', 3_600_000));
      const opening = { isDemanded: false };
      const entering = queue.enter(opening, { record: { shared: { datastore: 'slow', pools: ['ssd'] } } });
      const startedMs = clock.nowMs();
      queue.leave(opening);
      await entering;
      expect(clock.nowMs()).to.equal(startedMs);
    }));
});
