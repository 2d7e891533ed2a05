import { expect } from 'chai';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

describe('a name that one command prints', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const json = async (command, ...names) => JSON.parse(await box.must(FOREBAY, ...command, '--json', '--', ...names));

  it('is accepted by the others, for each of several disks under forebay serve', async () => {
    const names = ['my disk (1)', '-ü@x', 'n'.repeat(100)];
    await Promise.all(
      names.map((name, at) => box.serve(`./${name}.raw`, '--size', '1M', '--listen', `unix:${at}.sock`)),
    );
    for (const command of [['status'], ['disk', 'list']])
      expect((await json(command)).disks.map(({ name }) => name)).to.have.members(names);
    for (const name of names) expect((await json(['disk', 'show'], name)).name).to.equal(name);
    expect((await json(['drain'], ...names)).disks).to.have.length(names.length);
  });
});
