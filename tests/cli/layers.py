"""scripts/check_layers.py, on a small tree that breaks each of its rules in turn."""

from common import SOURCE, Case, main, run

CHECK = SOURCE / "scripts/check_layers.py"


class Layers(Case):
    def check(self, name, text, code):
        library = self.scratch()
        (library / "meson.build").write_text("layers = ['arch', 'low',\n 'high']\nsubdir('top')\n")
        (library / name).parent.mkdir(parents=True)
        (library / name).write_text(text)
        return run(CHECK, library, code=code).stderr

    def test_allows_includes_from_earlier_layers(self):
        self.assertEqual(self.check("top/a.c", '#include "low/b.h"\n#include "top/a.h"\n', 0), "")

    def test_refuses_an_include_from_a_later_layer(self):
        self.assertIn("low/inner/a.h:2: low may not include from high",
                      self.check("low/inner/a.h", '\n#include "high/b.h"\n', 1))

    def test_refuses_a_folder_that_is_no_layer(self):
        self.assertIn("does not list the layer stray", self.check("stray/a.c", "", 1))

    def test_keeps_assembly_in_arch(self):
        assembly = '__asm__ volatile("pause");\n'
        self.assertEqual(self.check("arch/a.c", assembly, 0), "")
        self.assertIn("belong in arch", self.check("high/a.c", assembly, 1))


if __name__ == "__main__":
    main()
