/* Prints what operator new does at its edges, for same_output.sh. */
#include <cstdint>
#include <cstdio>
#include <new>

namespace
{
struct alignas(4096) Page {
    char bytes[4096];
};

int handler_calls;

void handler()
{
    if (++handler_calls == 2)
        std::set_new_handler(nullptr);
}
} // namespace

int main()
{
    volatile std::size_t too_many_bytes = std::size_t{1} << 60;
    void *first = operator new(0), *second = operator new(0);
    Page *pages = new Page[3]();
    void *refused = operator new(too_many_bytes, std::nothrow);

    std::printf("distinct %d, aligned %d, refused %d\n", first != second,
                reinterpret_cast<std::uintptr_t>(pages) % alignof(Page) == 0, refused == nullptr);
    operator delete(first);
    operator delete (second, std::size_t{0});
    operator delete(refused);
    delete[] pages;

    std::set_new_handler(handler);
    try {
        operator delete(operator new(too_many_bytes));
    } catch (const std::bad_alloc &) {
        std::printf("bad_alloc after %d calls of the handler\n", handler_calls);
    }
    return 0;
}
