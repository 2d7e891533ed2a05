import { expect } from 'chai';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { KiB } from '../../src/util/units.js';
import { RawClient } from '../support/nbd.js';
import { eachInSandbox, FOREBAY, ROOT } from '../support/processes.js';

const WRITE = 1;

/** Wraps the environment's files. Once a file named `armed` exists, a write to the pool fails as a bug would. */
const FAULTY_FILES = `
  import { existsSync } from 'node:fs';
  import { systemFiles } from '${pathToFileURL(join(ROOT, 'dist/io/system-files.js'))}';
  const { open } = systemFiles;
  systemFiles.open = async (...given) => {
    const file = await open(...given);
    const write = (...data) => (existsSync('armed') ? Promise.reject(new TypeError('planted')) : file.write(...data));
    return { ...file, write };
  };`;

describe('a bug in the disk of serve', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('ends the process with an error, gives the client no error, and keeps what was acknowledged', async () => {
    box.env.NODE_OPTIONS = `--import=data:text/javascript,${encodeURIComponent(FAULTY_FILES)}`;
    const server = await box.serve('vm.raw', '--size', '1M', '--window', '1h');
    delete box.env.NODE_OPTIONS;
    const client = await RawClient.transmitting(box.path('nbd.sock'));
    const write = (fill) => ({ command: WRITE, length: 4 * KiB, data: Buffer.alloc(4 * KiB, fill) });
    expect((await client.request(write(0xa1))).errno).to.equal(0);

    writeFileSync(box.path('armed'), '');
    client.send(write(0xb2));
    expect(await client.isClosedByServer(), 'closed with no reply').to.equal(true);
    await server.until('it ended', () => server.hasEnded);
    const { status, stderr } = await server.ended;
    expect(status).to.equal(1);
    expect(stderr).to.match(/disk vm was halted by a bug in Forebay: planted.*is safe.*forebay recover/s);

    await box.must(FOREBAY, 'recover', 'vm.raw');
    expect(readFileSync(box.path('vm.raw')).subarray(0, 4 * KiB)).to.eql(Buffer.alloc(4 * KiB, 0xa1));
  });
});
