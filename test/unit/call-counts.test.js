import { expect } from 'chai';
import { CallCounts } from '../../src/datastore/call-counts.js';
import { sleep } from '../../src/util/clock.js';
import { VirtualClock } from '../fakes/virtual-clock.js';

describe("the counts of a datastore's calls", () => {
  let clock, counts;
  beforeEach(() => (counts = new CallCounts((clock = new VirtualClock()))));

  /** Each call takes 10 ms. */
  function watchSlowDevice() {
    const call = () => sleep(clock, 10);
    return counts.watch({ read: call, write: call, zero: call, trim: call, flush: call });
  }

  it('tell the kinds apart, and follow the position of each device by itself', async () => {
    const [image, other] = [watchSlowDevice(), watchSlowDevice()];
    const calls = [image.write(0, Buffer.alloc(3)), other.write(50, Buffer.alloc(4)), image.read(90, 1)];
    await clock.run(Promise.all([...calls, image.zero(3, 10), image.trim(20, 30), image.flush()]));
    expect(counts.totals()).to.deep.include({
      calls: { read: 1, write: 2, zero: 1, trim: 1, flush: 1 },
      writtenBytes: 7,
      clearedBytes: 40,
      seeks: 2,
    });
  });

  it('count the time of overlapping changes once, and that of reads not at all', async () => {
    const image = watchSlowDevice();
    const work = async () => {
      void image.zero(0, 1);
      await sleep(clock, 4);
      expect(counts.totals().busyMs).to.equal(4);
      await image.flush();
      await image.read(0, 1);
    };
    await clock.run(work());
    expect(counts.totals().busyMs).to.equal(14);
  });

  it('pass a failure on, and count the call as ended', async () => {
    const failure = new Error('failed');
    const image = counts.watch({ flush: () => Promise.reject(failure) });
    expect(await image.flush().catch((error) => error)).to.equal(failure);
    await clock.run(sleep(clock, 10));
    expect([counts.totals().calls.flush, counts.totals().busyMs]).to.eql([1, 0]);
  });

  it("keep an image's lock and identities, and add neither to an image that has none", async () => {
    const image = counts.watch({ tryLockRound: async () => 'lock', identities: { vm: 'id' } });
    expect([await image.tryLockRound(), image.identities]).to.eql(['lock', { vm: 'id' }]);
    expect(counts.watch({})).to.include({ tryLockRound: undefined, identities: undefined });
  });
});
