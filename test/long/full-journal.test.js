import { expect } from 'chai';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { KiB } from '../../src/util/units.js';
import { fillUp } from '../support/full-storage.js';
import { BatchedDisk, journalsIn } from '../support/half-applied.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';
import { DISK_BYTES, expectContents } from '../system/formats-archive.js';

const KINDS = {
  'forebay serve': (box) => BatchedDisk.serve(box, 'slow/vm.raw', '--size', '1M', '--staging', 'ssd'),
  'an agent': (box) => BatchedDisk.inCluster(box),
};

for (const [kind, start] of Object.entries(KINDS)) {
  describe(`${kind} that coalesces to a small ext4`, () => {
    let box, disk;
    eachInSandbox((sandbox) => (box = sandbox));
    beforeEach(async () => {
      await box.mountSmall('slow', '16M');
      disk = await start(box);
    });

    const expectImage = (changes) => expectContents('the image', readFileSync(disk.image), changes);
    const recover = (...flags) =>
      box.must(FOREBAY, 'recover', ...(disk.cluster ? ['vm', '--config', disk.cluster.file] : [disk.image]), ...flags);

    it('drains without a journal if there is room only for the image', async () => {
      await box.must('fallocate', `--length=${DISK_BYTES}`, disk.image);
      writeFileSync(box.path('slow/room'), Buffer.alloc(32 * KiB, 1));
      await disk.commit(20);
      await fillUp(box, 'slow');
      rmSync(box.path('slow/room'));
      await disk.drain();
      expectImage(disk.changes);
      await disk.server.until('it said why', () =>
        /has no room for .* of journal.*cannot coalesce/.test(disk.server.stderr),
      );
      expect(journalsIn(box.path('slow'))).to.deep.equal([]);
    });

    describe('which fills after the commit', () => {
      beforeEach(async () => {
        await disk.halfApply();
        await fillUp(box, 'slow');
      });

      it("finishes the batch in the room of the journal's reserve", async () => {
        await disk.limitFiles('unlimited');
        // A drain may run out of patience while the retries are backing off from the earlier failures.
        await waitFor('a drain', () =>
          disk.drain().then(
            () => true,
            () => false,
          ),
        );
        expectImage(disk.changes);
      });

      it('leaves that room to the next owner', async () => {
        await disk.server.kill();
        await recover();
        expectImage(disk.changes);
      });

      it('leaves that room to a recover that has no pool', async () => {
        await disk.server.kill();
        rmSync(box.path('ssd'), { recursive: true });
        await recover('--discard-staged', '--yes');
        expectImage(disk.batch);
      });
    });
  });
}
