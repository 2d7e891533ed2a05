/** Holds the manual to the code. The table of metrics is compared with a scrape in `metrics.test.js`. */
import { expect } from 'chai';
import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parsers } from 'prettier/plugins/markdown';
import { readConfig } from '../../src/agent/config/config.js';
import { buildProgram } from '../../src/cli/program.js';
import { eachInSandbox, ROOT } from '../support/processes.js';

const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const filesIn = (folder, ending) =>
  readdirSync(join(ROOT, folder), { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => join(folder, name));

const flatten = (node) => [node, ...(node.children ?? []).flatMap(flatten)];
const ofType = (type, root) => flatten(root).filter((node) => node.type === type);
const codeIn = (root) => ofType('inlineCode', root).map(({ value }) => value);
const textOf = (node) => node.value ?? node.children.map(textOf).join('');

const PAGES = new Map();
for (const path of ['README.md', 'CONTRIBUTING.md', ...filesIn('docs', '.md')])
  PAGES.set(path, await parsers.markdown.parse(read(path)));

/** The rows of a table: the code in the first cell, and a default that is given as a value and not in words. */
function rowsOf({ children: [head, ...rows] }) {
  const column = head.children.findIndex((cell) => textOf(cell) === 'Default');
  return rows.map(({ children: cells }) => {
    const [first, ...rest] = cells[column]?.children ?? [];
    return { names: codeIn(cells[0]), value: first?.type === 'inlineCode' && !rest.length ? first.value : undefined };
  });
}

const everyCommand = (command) => [command, ...command.commands.flatMap(everyCommand)];
const nameOf = (command) => (command.parent ? `${nameOf(command.parent)} ${command.name()}` : command.name());
const flagsIn = (text) => text.match(/(?<![\w-])--[a-z][\w-]*/g) ?? [];

/** The command that some text starts with, and the words that follow it. */
function lookUp(command, [word, ...rest]) {
  const found = command.commands.find((it) => [it.name(), ...it.aliases()].includes(word));
  return found ? lookUp(found, rest) : [command, [word ?? [], rest].flat()];
}

/** Parses a line of shell as the program would, but carries nothing out. Returns the command that would have run. */
async function parse(line) {
  const words = line.match(/(?:'[^']*'|"[^"]*"|\S)+/g);
  const end = words.findIndex((word) => /^[|&;<>#]/.test(word));
  const args = words.slice(1, end < 0 ? undefined : end).map((word) => word.replace(/(['"])(.*?)\1/g, '$2'));
  const program = await buildProgram(args[0]);
  for (const command of everyCommand(program)) {
    command.configureOutput({ writeOut() {}, writeErr() {} });
    if (command.commands.length === 0) command.action(() => {});
  }
  try {
    program.parse(args, { from: 'user' });
  } catch (error) {
    if (error.exitCode !== 0) expect.fail(`${line}\n${error.message}`);
  }
  return nameOf(lookUp(program, args)[0]);
}

describe('the manual', () => {
  let program;
  before(async () => (program = await buildProgram()));

  describe('in --help', () => {
    it('has examples for every command, which parse and run that command', async () => {
      for (const command of everyCommand(await buildProgram())) {
        let help = '';
        command.configureOutput({ writeOut: (text) => (help += text) }).outputHelp();
        const examples = help.split('\nExamples:\n')[1]?.match(/forebay .*/g);
        expect(examples, nameOf(command)).to.be.an('array');
        for (const example of examples) expect(await parse(example)).to.include(nameOf(command));
      }
    });

    it('describes every command, argument and option', () => {
      for (const command of everyCommand(program)) {
        expect(command.description(), nameOf(command)).not.to.equal('');
        for (const part of [...command.registeredArguments, ...command.options])
          expect(part.description, `${nameOf(command)} ${part.name()}`).not.to.equal('');
      }
    });
  });

  describe('in the reference of commands', () => {
    /** Gives each command its own options, and those that stand before any command under a heading above it. */
    function readReference() {
      const listed = new Map();
      const shared = [];
      let options;
      for (const node of PAGES.get('docs/commands.md').children) {
        if (node.type === 'heading') shared.splice(node.depth - 1, Infinity, (options = []));
        if (node.type !== 'table') continue;
        for (const { names, value } of rowsOf(node)) {
          const command = /^forebay( [a-z][a-z-]*)+/.exec(names[0])?.[0];
          if (command) listed.set(command, (options = shared.flat()));
          options.push(...names.flatMap(flagsIn).map((flag) => ({ flag, value })));
        }
      }
      return listed;
    }
    const leaves = () => everyCommand(program).filter(({ commands }) => commands.length === 0);

    it('has the commands and options of the code, and no others', () => {
      const listed = [...readReference()].map(([name, options]) => [name, options.map(({ flag }) => flag).sort()]);
      const defined = leaves().map((command) => [nameOf(command), command.options.map(({ long }) => long).sort()]);
      expect(Object.fromEntries(listed)).to.deep.equal(Object.fromEntries(defined));
    });

    it('has their defaults', () => {
      const listed = readReference();
      for (const command of leaves()) {
        for (const { long, defaultValue, description, parseArg = String } of command.options) {
          const { value } = listed.get(nameOf(command)).find(({ flag }) => flag === long);
          const where = `${nameOf(command)} ${long}`;
          if (defaultValue !== undefined) expect(value && parseArg(value), where).to.equal(defaultValue);
          else if (value) expect(description, where).to.include(`(default: ${value})`);
        }
      }
    });

    it('has the environment variables that the code reads', () => {
      const source = [...filesIn('src', '.ts'), ...filesIn('bin', '.js')].map(read).join();
      const used = new Set(source.match(/(?<=process\.env\.|\.env\(')[A-Z_]+/g));
      const table = ofType('table', PAGES.get('docs/commands.md')).at(-1);
      expect(rowsOf(table).flatMap(({ names }) => names)).to.have.members([...used]);
    });
  });

  describe('in the reference of the configuration', () => {
    let box;
    eachInSandbox((sandbox) => (box = sandbox));
    const page = PAGES.get('docs/configuration.md');
    const keys = ofType('table', page)
      .filter((table) => textOf(table).startsWith('Key'))
      .flatMap(rowsOf)
      .flatMap(({ names, value }) => names.map((key) => ({ key, value })));

    /** Reads the least configuration that has such a key, with this value for it. */
    function readWith(key, value) {
      const config = { catalog: 'c', pools: { NAME: { path: 'p' } }, datastores: { NAME: {} } };
      if (key.startsWith('schedules[].')) config.schedules = [{ at: '0 0 * * *', snapshot: 'all', keep: { last: 1 } }];
      const put = (into = {}, [step, ...rest]) =>
        step === '[]' ? [put(into[0], rest)] : step === undefined ? value : { ...into, [step]: put(into[step], rest) };
      writeFileSync(box.path('forebay.json'), JSON.stringify(put(config, key.match(/\w+|\[]/g))));
      return readConfig(box.path('forebay.json'), 'a');
    }

    /** Walks the schema as a user can: a section answers a key that it does not know with those that it does. */
    async function keysBelow(path) {
      for (const prefix of path ? [`${path}.NAME.`, `${path}[].`, `${path}.`] : ['']) {
        const stranger = 'z'.repeat(40);
        const message = await readWith(prefix + stranger, 'z').catch((error) => error.message);
        if (message.includes(`${path}: expected a single value`)) break;
        const known = new RegExp(`${stranger}: .*The keys here are: (.*)\\.`).exec(message)?.[1];
        if (!known) continue;
        const found = [];
        for (const key of known.split(', ')) found.push(...(await keysBelow(prefix + key)));
        return found;
      }
      return [path];
    }

    it('has the keys of the code, and no others', async () => {
      expect(keys.map(({ key }) => key)).to.have.members(await keysBelow(''));
    });

    it('has defaults that change nothing when they are written out', async () => {
      const stated = keys.filter(({ value }) => value !== undefined);
      expect(stated).not.to.be.empty;
      for (const { key, value } of stated)
        expect(await readWith(key, value), key).to.deep.equal(await readWith(key, undefined));
    });

    it('starts with an example that is valid', async () => {
      writeFileSync(box.path('forebay.yaml'), ofType('code', page)[0].value);
      expect((await readConfig(box.path('forebay.yaml'), 'a')).pools).to.have.keys('ssd');
    });
  });

  describe('on every page', () => {
    it('shows only command lines that parse', async () => {
      const blocks = [...PAGES.values()].flatMap((page) => ofType('code', page));
      const lines = blocks.flatMap(
        ({ value }) => value.replaceAll('\\\n', '').match(/(?<=^|^\$ |^sudo -u \w+ |&& )forebay .*/gm) ?? [],
      );
      expect(lines).not.to.be.empty;
      for (const line of lines) await parse(line);
    });

    it('mentions only commands, options and metrics that exist', () => {
      const metrics = ofType('table', PAGES.get('docs/monitoring.md'))
        .flatMap(rowsOf)
        .flatMap(({ names }) => names);
      for (const [path, page] of PAGES) {
        for (const code of codeIn(page)) {
          const where = `${path}: ${code}`;
          expect(metrics, where).to.include.members(code.match(/\bforebay_\w+/g) ?? []);
          const [command, [next = '']] = lookUp(program, code.replace(/^forebay /, '').split(' '));
          if (command === program && !code.startsWith('forebay ')) continue;
          if (command.commands.length > 0) expect(next, where).not.to.match(/^[a-z]/);
          expect(['--help', ...command.options.map(({ long }) => long)], where).to.include.members(flagsIn(code));
        }
      }
    });

    it('links only to files and headings that exist', () => {
      const anchorOf = (heading) =>
        textOf(heading)
          .toLowerCase()
          .replace(/[^\p{L}\d _-]/gu, '')
          .replaceAll(' ', '-');
      const broken = [...PAGES].flatMap(([path, page]) =>
        [...ofType('link', page), ...ofType('image', page)].flatMap(({ url }) => {
          if (/^https?:/.test(url)) return [];
          const [file, anchor] = url.split('#');
          const target = file ? join(dirname(path), file) : path;
          const anchors = PAGES.has(target) ? ofType('heading', PAGES.get(target)).map(anchorOf) : [];
          return existsSync(join(ROOT, target)) && (!anchor || anchors.includes(anchor)) ? [] : `${path}: ${url}`;
        }),
      );
      expect(broken).to.deep.equal([]);
    });

    it('names only source files that exist', () => {
      const named = [...PAGES.values()]
        .flatMap(codeIn)
        .filter((code) => /^(?!dist)[a-z/-]+\/[a-z.-]+\.[jt]s$/.test(code));
      const exists = (path) => ['.', 'src', 'test'].some((folder) => existsSync(join(ROOT, folder, path)));
      expect(named).to.include('host/disk-life.ts');
      expect(named.filter((path) => !exists(path))).to.deep.equal([]);
    });

    it('can be found from the README', () => {
      const linked = ofType('link', PAGES.get('README.md')).map(({ url }) => url.split('#')[0]);
      expect(linked).to.include.members(filesIn('docs', '.md'));
    });
  });
});
