import java.util.ArrayList;
import java.util.List;

/** Fills the Java heap, waits for a line, and prints a digest of the heap. */
public class Heap {
    public static void main(String[] arguments) throws Exception {
        List<String> rows = new ArrayList<>();
        for (int id = 0; id < 300000; id++)
            rows.add(("row " + id + " ").repeat(30));
        System.out.println("ready");
        System.in.read();
        System.gc();
        System.out.println(rows.hashCode());
    }
}
