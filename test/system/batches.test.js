/** Real processes that are killed while a committed batch is half applied, and the ways on from there. */
import { expect } from 'chai';
import { copyFileSync, mkdirSync, readFileSync, renameSync, rmSync, truncateSync } from 'node:fs';
import { BatchedDisk, journalsIn } from '../support/half-applied.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';
import { contentsAfter, DISK_BYTES, expectContents } from './formats-archive.js';

const DISCARD = ['--discard-staged', '--yes'];
const COMPLETED = 'The last batch was completed from its journal';

const KINDS = {
  'forebay serve': (box) => BatchedDisk.serve(box, 'vm.raw', '--size', '1M', '--staging', 'ssd'),
  'an agent': (box) => BatchedDisk.inCluster(box),
};

for (const [kind, start] of Object.entries(KINDS)) {
  describe(`${kind} that was killed in a batch`, () => {
    let box, disk, target;
    eachInSandbox((sandbox) => (box = sandbox));
    beforeEach(async () => {
      disk = await (await start(box)).killInBatch();
      target = disk.cluster ? ['vm', '--config', disk.cluster.file] : ['vm.raw'];
      const image = readFileSync(disk.image);
      for (let count = 0; count <= disk.changes.length; count++)
        expect(image.equals(contentsAfter(disk.changes.slice(0, count))), `the image after ${count}`).to.equal(false);
    });

    const recover = (...flags) => box.must(FOREBAY, 'recover', ...target, ...flags);
    const losePool = () => rmSync(box.path('ssd'), { recursive: true });

    function expectImage(changes) {
      expectContents('the image', readFileSync(disk.image), changes);
      expect(journalsIn(box.directory)).to.deep.equal([]);
    }

    /** Gives the message. */
    async function expectDiscardRefused(cause) {
      const journal = readFileSync(disk.journal);
      const { status, stderr } = await box.forebay('recover', ...target, ...DISCARD);
      expect(stderr).to.match(cause).and.include('Nothing was given up');
      expect(status).to.equal(1);
      expect(readFileSync(disk.journal).equals(journal)).to.equal(true);
      return stderr;
    }

    it('is drained by a plain recover', async () => {
      expect(await recover()).to.include('The image is complete');
      expectImage(disk.changes);
    });

    it('has the whole batch without its pool, once its own image is back at its size', async () => {
      losePool();
      const before = readFileSync(disk.image);
      truncateSync(disk.image, DISK_BYTES - 4096);
      await expectDiscardRefused(/for an image of 1048576 bytes/);
      truncateSync(disk.image, DISK_BYTES);
      expect(readFileSync(disk.image).equals(before)).to.equal(true);
      expect(await recover(...DISCARD)).to.include(COMPLETED);
      expectImage(disk.batch);
    });

    it('has its batch written to another file only with --image-moved', async () => {
      losePool();
      const before = readFileSync(disk.image);
      copyFileSync(disk.image, box.path('copy'));
      renameSync(box.path('copy'), disk.image);
      expect(await expectDiscardRefused(/is another file/)).to.include('--image-moved');
      expect(readFileSync(disk.image).equals(before)).to.equal(true);
      expect(await recover(...DISCARD, '--image-moved')).to.include(COMPLETED);
      expectImage(disk.batch);
    });

    it('can be given up without its image, by the command that the refusal names', async () => {
      losePool();
      rmSync(disk.image);
      const [, command] = /run (rm .*) and then/.exec(await expectDiscardRefused(/is missing|has no \S+vm\.raw/));
      await box.must('sh', '-c', command);
      expect(await recover(...DISCARD)).to.match(/Nothing is staged any more.*Its journal is gone/);
    });
  });
}

describe('an image that is moved together with its catalog in a batch', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  for (const flags of [[], DISCARD]) {
    it(`has its batch finished by ${['recover', ...flags].join(' ')}`, async () => {
      const disk = await (await BatchedDisk.serve(box, 'vm.raw', '--size', '1M')).killInBatch();
      mkdirSync(box.path('new'));
      for (const suffix of ['', '.forebay']) renameSync(box.path(`vm.raw${suffix}`), box.path(`new/db.raw${suffix}`));
      await box.must(FOREBAY, 'recover', 'new/db.raw', ...flags);
      expectContents('the image', readFileSync(box.path('new/db.raw')), flags === DISCARD ? disk.batch : disk.changes);
      expect(journalsIn(box.directory)).to.deep.equal([]);
    });
  }
});
