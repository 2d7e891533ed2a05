import { expect } from 'chai';
import { cpSync, existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { eachInSandbox, ROOT } from '../support/processes.js';

const CONSUMER = `
import { IoError, openDisk, startAgent } from 'forebay';
import type { Agent, Disk } from 'forebay';

const disk: Disk = await openDisk('typed.raw', { size: '1M', order: 'coalesce' });
await disk.write(0, Uint8Array.of(7));
const code = await disk.read(disk.sizeBytes, 1).catch((error) => error instanceof IoError && error.code);
if (code !== 'EINVAL' || (await disk.read(0, 1))[0] !== 7) throw new Error('the disk answered wrongly');
await disk.close();

export const start = (): Promise<Agent> => startAgent('forebay.yaml', { hostId: 'a' });
// @ts-expect-error
export const wrong = () => openDisk('typed.raw', { order: 'lifo' });
`;

describe('the package', function () {
  this.timeout(400_000);
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  /** This work tree's files, with nothing installed or built. */
  beforeEach(async () => {
    const listed = await box.must('git', '-C', ROOT, 'ls-files', '--cached', '--others', '--exclude-standard');
    for (const file of listed.trim().split('\n')) {
      if (existsSync(join(ROOT, file))) cpSync(join(ROOT, file), box.path('source', file));
    }
    // The build of the tests has checked the types, which takes half of its time.
    const tsconfig = JSON.parse(readFileSync(box.path('source/tsconfig.json'), 'utf8'));
    tsconfig.compilerOptions.noCheck = true;
    writeFileSync(box.path('source/tsconfig.json'), JSON.stringify(tsconfig));
    box.env = Object.fromEntries(
      Object.entries(box.env).filter(([name]) => !/^npm_(config_local_prefix|package_|lifecycle)/.test(name)),
    );
    Object.assign(box.env, { npm_config_prefer_offline: 'true', npm_config_audit: 'false' });
  });

  async function expectToServe(child) {
    await child.until('it served', () => child.stdout.includes('qemu-system'), 300_000);
    expect(await box.must('sh', '-c', /qemu-io .*/.exec(child.stdout)[0])).to.match(/read 64\/64 bytes/);
    expect((await child.stop('SIGINT')).stderr).to.include('the image is complete');
  }

  /** From no build and by `prepare`, which is also all that an install from a git URL runs. */
  async function packAndInstall() {
    rmSync(box.path('source/dist'), { recursive: true });
    const { stdout, stderr } = await box.run('sh', '-c', 'cd source && npm pack --foreground-scripts');
    expect(stdout + stderr).to.match(/^> forebay@\S+ prepare$/m);
    await box.must('sh', '-c', 'npm install --global --prefix "$PWD/user" ./source/forebay-*.tgz');
    rmSync(box.path('source'), { recursive: true });
  }

  /** With no types but the language's own, so that the declarations must stand alone. */
  async function compileAndRunConsumer() {
    writeFileSync(box.path('user/lib/consumer.mts'), CONSUMER);
    const flags = ['--ignoreConfig', '--strict', '--module', 'nodenext', '--lib', 'es2022', '--listFiles'];
    const files = await box.must(join(ROOT, 'node_modules/.bin/tsc'), ...flags, 'user/lib/consumer.mts');
    expect(files.match(/(?<=node_modules\/forebay\/).*/g)).to.have.members([
      'dist/index.d.ts',
      'dist/library/types.d.ts',
      'dist/util/errors.d.ts',
    ]);
    await box.must('node', 'user/lib/consumer.mjs');
  }

  it('serves a demo disk with npm start in a fresh clone, and works as a command and a typed library from npm pack', async () => {
    await expectToServe(box.start('npm', ['start'], { cwd: box.path('source') }));
    await packAndInstall();
    const forebay = box.path('user/bin/forebay');
    await expectToServe(box.start(forebay, ['serve', 'vm.raw', '--size', '1M']));
    await box.must(forebay, 'config', 'check', 'user/lib/node_modules/forebay/config/forebay.yaml');
    await compileAndRunConsumer();
  });
});
