import { expect } from 'chai';
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Descriptor } from '../../src/io/descriptor.js';
import { Lane, THREADS } from '../../src/io/lane.js';
import { constants } from '../../src/io/bounded-fs.js';
import { eachInSandbox, ROOT } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe('the limit on storage calls', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('leaves threads for reads of a frozen file system and for other mounts, whatever waits on it', async () => {
    const frozen = await box.mountSmall('slow', '16M');
    mkdirSync(box.path('slow/many'));
    for (let i = 0; i < 200; i++) writeFileSync(box.path(`slow/many/${i}`), '');
    writeFileSync(box.path('slow/vm.raw'), Buffer.alloc(2 ** 20, 'a'));
    // Through a link, so that the path does not show which mount it is on.
    symlinkSync(box.path('slow'), box.path('link'));
    // In a process of its own, which has as many threads as forebay serve.
    const script = `
      const { FileDevice } = await import(process.argv[1] + 'dist/datastore/file-device.js');
      const { systemFiles: files } = await import(process.argv[1] + 'dist/io/system-files.js');
      const image = await FileDevice.open('link/vm.raw');
      const stuck = [files.remove('link/many')];
      for (let i = 1; i <= 300; i++)
        stuck.push(files.writeText('link/' + i, 'x'), image.trim(i * 512, 512), image.write(i * 512, Buffer.alloc(1)));
      for (let i = 0; i < 20; i++) {
        await files.writeText('healthy', 'x');
        await files.list('link');
        await image.read(0, 2 ** 20);
      }
      console.log('went on');
      await Promise.all(stuck);`;
    const env = { ...box.env, UV_THREADPOOL_SIZE: '64' };
    await frozen.freeze();
    const child = box.start(process.execPath, ['--input-type=module', '-e', script, ROOT], { env });
    await child.until('it went on', () => child.stdout.includes('went on')).finally(frozen.thaw);
    expect(await child.ended).to.include({ status: 0 });
    expect(readdirSync(box.path('slow')))
      .to.include('300')
      .and.not.include('many');
  });

  it('gives each further device that hangs fewer threads, and one to a device that works', async () => {
    let release;
    const hung = new Promise((resolve) => (release = resolve));
    let held = 0;
    const calls = Array.from({ length: 8 }, () => new Lane(40)).flatMap((lane) =>
      Array.from({ length: 100 }, () => lane.run(() => (held++, hung))),
    );
    await nextTurn();
    const heldWhileHung = held;
    expect(await new Lane(40).run(async () => 'answered')).to.equal('answered');
    release();
    await Promise.all(calls);
    expect(heldWhileHung).to.be.below(THREADS);
    expect(held).to.equal(800);
  });

  it('closes a file only after the calls that wait for their turn, which could else reach the next file', async () => {
    const open = (name) => Descriptor.open(box.path(name), constants.O_RDWR | constants.O_CREAT, { use: 'image' });
    const file = await open('first');
    const writes = Array.from({ length: 500 }, (_, at) => file.write(Buffer.from('x'), at));
    await file.close();
    const next = await open('next');
    await Promise.all(writes).finally(() => next.close());
    expect(readFileSync(box.path('first'), 'utf8')).to.equal('x'.repeat(500));
    expect(await failureOf(file.write(Buffer.from('y'), 0))).to.include({ code: 'EBADF' });
  });
});
